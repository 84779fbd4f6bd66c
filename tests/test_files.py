import contextlib
import logging

import h5py
import numpy as np
import openmatrix
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irmjax
from irmjax import InputError

ZONES = [35, 10, 3_000_000_000]
LINKS = "link_id,from_node,to_node,free_flow_time,capacity,two_way\na,10,35,2.5,900,1\nb,35,3000000000,3,800,1\nc,10,35,4,700,0\n"
COUNTS = "name,from_node,to_node,count\nPont Cassé,35,10,1200.5\nzero,35,3000000000,0\nblank,3000000000,35,\n"
TNTP = """<NUMBER OF ZONES> 2
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<TOLL FACTOR> 0.5
<ORIGINAL HEADER>~ anything
<END OF METADATA> ~ a comment
~ init term capacity length time b power speed toll type
\t1\t3\t100\t2\t5.0e+000\t0.15\t4\t0\t-2\t1\t;
~\t1\t2\t100\t2\t5\t0.15\t4\t0\t0\t1\t;
 3 2 100 2 0 0 0 0 0 1;
\t3\t2\t100\t2\t7\t0.15\t4\t\t6\t1
\t2\t1\t100\t2\tinf\t0.15\t4\t0\t0\t1\t;
"""
TRIPS = "<NUMBER OF ZONES> 3\n<DEMAND MULTIPLIER> 2\n<END OF METADATA>\nOrigin 35\n\nOrigin \t10\n 10 : 1.5;  35 :2e+001; 3000000000: 0\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def network(save):
    return irmjax.read_network(save(LINKS, "links.csv"))


def test_a_two_way_link_serves_demand_in_reverse(network):
    assert list(zip(network.link_ids, network.from_node, strict=True)) == [
        ("a", 10),
        ("a", 35),
        ("b", 35),
        ("b", ZONES[2]),
        ("c", 10),
    ]
    solved = irmjax.assign(network, irmjax.Demand(network, [ZONES[2]], [10], [7]))
    assert irmjax.flow_frame(network, solved)["flow"].tolist() == [0, 7, 0, 7, 0]


SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "a legacy code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": lambda text: text.replace(",", ";").replace("1200.5", "1.200,5"),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"'),
    "other headers": lambda text: text.replace(
        "name,from_node,to_node,count", "Site, A Node ,B-NODE,Volume (veh/h)"
    ),
    "a title and empty rows": lambda text: "Counts, May\n\n" + text.replace("\n", "\n,,,\n"),
    "ids as floats": lambda text: text.replace(",35,", ",35.0,"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_counts_as_people_save_them(save, network, way):
    counts = irmjax.read_counts(save(SAVED_AS[way](COUNTS)), network)
    assert (list(counts.names), counts.observed.tolist(), counts.member.tolist()) == (
        ["Pont Cassé", "zero"],
        [1200.5, 0],
        [1, 2],
    )


def test_counts_from_a_workbook_and_a_frame(tmp_path, network):
    book = openpyxl.Workbook()
    for row in ["Survey"], [], ["Link ID", "Count"], ["c", 12], ["b", None]:
        book.active.append(row)
    book.save(tmp_path / "counts.xlsx")
    for source in (
        tmp_path / "counts.xlsx",
        pd.DataFrame({"link": ["c", "b"], "count": [12, np.nan]}),
    ):
        counts = irmjax.read_counts(source, network)
        assert (counts.member.tolist(), counts.observed.tolist()) == ([4], [12])
    book.active["B5"] = "=B4*2"
    book.save(tmp_path / "counts.xlsx")
    with pytest.raises(InputError, match="row 5: Count '=B4"):
        irmjax.read_counts(tmp_path / "counts.xlsx", network)


def test_parallel_and_duplicate_counts_are_kept_and_noted(save, network, caplog):
    counts = irmjax.read_counts(save("from,to,count\n10,35,100\n10,35,120\n"), network)
    assert counts.totals(np.array([1.0, 0, 0, 0, 2])).tolist() == [3, 3]
    assert "more than once" in caplog.text and "parallel" in caplog.text


def test_every_kind_of_observation(save, network):
    text = """kind,from,to,origin,destination,min_length,max_length,screenline,value,ceiling
count,35,10,,,,,river,50,
count,35,3000000000,,,,,river,,
count,3000000000,35,,,,,,9,yes
production,,,35,,,,,60,
attraction,,,,10,,,,70,
link_time,35,10,,,,,,3,
journey_time,,,35,10,,,,4,
trip_length,,,,,0,2.6,,80,
"""
    demand = irmjax.Demand(network, [35, 35, 35], [10, ZONES[2], 35], [1, 2, 4])
    found = {o.kind: o for o in irmjax.read_observations(save(text), network, demand)}
    assert {kind: o.member.tolist() for kind, o in found.items()} == {
        "screenline": [1, 2], "count": [3], "production": [0, 1], "attraction": [0], "link time": [1], "journey time": [0], "trip length": [0],
    }  # fmt: skip
    assert found["count"].ceiling.all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from;to;count\n35;10;1.200\n", "line 2: count '1.200' is ambiguous"),
        ("from,to,count\n35,10,1,200\n", "line 2: 4 values under 3 headers"),
        (
            "from,to,count\n35,10,-4\n10,99,5\n",
            "(?s)line 2: count '-4' is negative.*line 3: .*no link.*10 → 99",
        ),
        ("from,to,count\n35,10,\n", "no usable count"),
        ("from,to,volume,flow\n35,10,1,2\n", "'volume' and 'flow' could each be count"),
        ("from,to,cuont\n35,10,1\n", "no header.*cuont"),
        ("link,from,to,count\nb,35,10,1\n", "no link"),
        ('from,to,count,name\n35,10,1,"x\n10,35,2,y\n', "quotation mark"),
    ],
)
def test_faulty_counts_are_named(save, network, text, message):
    with pytest.raises(InputError, match=message) as error:
        irmjax.read_counts(save(text), network)
    assert "file.csv" in str(error.value)


def test_a_blank_capacity_is_refused(save):
    with pytest.raises(InputError, match="line 3: capacity is blank"):
        irmjax.read_network(save(LINKS.replace("800", "")))


@pytest.mark.parametrize("form", ["csv", "square", "tntp", "omx"])
@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_round_trip_is_exact(tmp_path, network, form, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.lognormal(0, 8, (3, 3)) * (rng.random((3, 3)) < 0.8)
    demand = irmjax.Demand.from_matrix(network, matrix, ZONES)
    irmjax.write_demand(tmp_path / "matrix", demand, format=form, zones=rng.permutation(ZONES))
    assert_array_equal(irmjax.read_demand(tmp_path / "matrix", network).to_matrix(ZONES), matrix)


def test_origins_are_rows_whatever_the_order_of_zones(tmp_path, save, network):
    frame = pd.DataFrame([[0, 5.0], [8, 0]], index=[35, 10], columns=[35, 10])
    with openmatrix.open_file(str(tmp_path / "theirs.omx"), "w") as file:
        file["am"] = frame.to_numpy()
        file.create_mapping("taz", [35, 10])
    for source in (
        frame,
        tmp_path / "theirs.omx",
        save(",10,35\n35,5,\n10,0,8\n"),
        save("O,D,Trips\n35,10,5\n10,35,8\n", "long.csv"),
    ):
        demand = irmjax.read_demand(source, network)
        assert sorted(irmjax.demand_frame(demand).itertuples(index=False, name=None)) == [
            (10, 35, 8),
            (35, 10, 5),
        ]
    irmjax.write_demand(tmp_path / "ours.omx", demand)
    with openmatrix.open_file(str(tmp_path / "ours.omx")) as file:
        assert (np.array(file["demand"]).tolist(), dict(file.mapping("zone"))) == (
            [[0, 8], [5, 0]],
            {10: 0, 35: 1},
        )


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    network = irmjax.Network(["=1+1"], ["@b"], irmjax.Affine())
    irmjax.write_demand(tmp_path / "d.csv", irmjax.Demand(network, ["=1+1"], ["@b"], [2]))
    assert (tmp_path / "d.csv").read_text().splitlines()[1] == "'=1+1,'@b,2.0"
    assert irmjax.read_demand(tmp_path / "d.csv", network).origin_ids == ["=1+1"]


def test_unknown_zones_are_refused_or_carried(save, network):
    path = save("origin,destination,demand\n10,35,5\n10,99,7.5\n")
    with pytest.raises(InputError, match=r"file.csv: 7.5 trips .* 10 → 99.*keep.unassigned"):
        irmjax.read_demand(path, network)
    assert irmjax.read_demand(path, network, keep_unassigned=True).pairs.routed.tolist() == [
        True,
        False,
    ]


def test_tntp_dialects(save, network):
    read = irmjax.read_network(save(TNTP.replace("\n", "\r\n"), "net.txt"))
    assert_allclose(read.cost(np.zeros(4))[:3], [4, 0, 10])
    assert read.graph.usable.tolist() == [True, True, True, False] and read.graph.n_nodes == 5
    lanes = TNTP.replace(
        "capacity length time b power speed toll type",
        "capacity(/lane) length time b power speed critical lanes",
    )
    read = irmjax.read_network(save(lanes.replace("-2\t1", "40\t3"), "net.tntp"))
    assert read.cost.capacity[0] == 300 and not read.cost.toll.any()
    assert irmjax.read_demand(save(TRIPS, "t.tntp"), network).to_matrix([10, 35]).tolist() == [
        [3, 40],
        [0, 0],
    ]


def test_absurd_sizes_are_refused(tmp_path, save, network):
    with pytest.raises(InputError, match="past the limit"):
        irmjax.read_network(save(TNTP.replace("ZONES> 2", "ZONES> 2e12"), "net.tntp"))
    with pytest.raises(InputError, match="promises 9 links"):
        irmjax.read_network(save(TNTP.replace("LINKS> 4", "LINKS> 9"), "net.tntp"))
    with h5py.File(tmp_path / "huge.omx", "w") as file:
        file.create_dataset("data/m", (10**7, 10**7), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="past the limit"):
        irmjax.read_demand(tmp_path / "huge.omx", network)


def test_gmns(tmp_path, save, caplog):
    save("node_id,zone_id,x_coord,y_coord\nn1,7,0,0\nn2,7,1,0\nn3,8,2,0\nn4,,2,1\n", "node.csv")
    save("long_length,speed\nmeters,km/h\n", "config.csv")
    header = (
        "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes,allowed_uses\n"
    )
    save(
        header + "1,n1,n3,FALSE,500,30,900,2,auto\n2,n2,n3,1,2000,60,,,\n3,n3,n4,1,100,5,,1,walk\n",
        "link.csv",
    )
    network = irmjax.read_network(tmp_path)
    assert_allclose(network.cost.free_flow_time[:3], [1, 1, 2])
    assert network.cost.capacity[:3].tolist() == [1800, 1800, 1999] and "no capacity" in caplog.text
    solved = irmjax.assign(network, irmjax.Demand(network, [7, 8], [8, 7], [10, 20]))
    assert irmjax.flow_frame(network, solved)["flow"].tolist() == [10, 20, 0, 0]
    save("long_length,speed\nmile,mph\n", "config.csv")
    with pytest.raises(InputError, match="implausible"):
        irmjax.read_network(tmp_path)


def test_public_samples(data):
    folder = data / "data/gmns/Chicago_Sketch"
    network = irmjax.read_network(folder)
    assert len(irmjax.read_counts(folder / "measurement.csv", network).observed) == 374
    gmns, tntp = (
        irmjax.read_network(data / "data" / p)
        for p in ("gmns/Sioux_Falls", "tntp/SiouxFalls/SiouxFalls_net.tntp")
    )
    assert_allclose(gmns.cost(np.full(76, 9000.0)), tntp.cost(np.full(76, 9000.0)))
    with pytest.raises(InputError, match="--matrix from: FARE, IVT"):
        irmjax.read_demand(data / "data/omx/example.omx", network)
    with h5py.File(data / "data/omx/example.omx") as file:
        demand = irmjax.read_demand(
            data / "data/omx/example.omx", network, matrix="FARE", keep_unassigned=True
        )
        assert_allclose(demand.trips.sum(), file["data/FARE"][:].sum())


@pytest.mark.parametrize(
    "text",
    [LINKS, TNTP, COUNTS, TRIPS, "z,10,35\n10,0,1.5\n35,2,0\n", "o,d,trips\n10,35,1\n35,10,2\n"],
    ids=range(6),
)
def test_damaged_text_gives_a_result_or_our_own_error(save, network, text, caplog):
    caplog.set_level(logging.ERROR, "irmjax")
    rng, outcomes = np.random.default_rng(len(text)), []
    junk = [
        b"",
        b",",
        b";",
        b"\n",
        b'"',
        b"-",
        b"\x00",
        b"\xff",
        b"e999",
        b"nan",
        b"<",
        b"~",
        b":",
        b"\t",
        b"9" * 40,
        b"0",
    ]
    for _ in range(150):
        content = text.encode()
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content = content[:at] + junk[rng.integers(len(junk))] + content[at + rng.integers(3) :]
        with contextlib.suppress(InputError):
            if text in (LINKS, TNTP):
                outcomes.append(irmjax.read_network(save(content)).cost.free_flow_time)
            elif text == COUNTS:
                outcomes.append(irmjax.read_counts(save(content), network).observed)
            else:
                outcomes.append(irmjax.read_demand(save(content), network).trips)
    assert 0 < len(outcomes) < 150
    assert all(np.isfinite(values).all() and (np.asarray(values) >= 0).all() for values in outcomes)
