"""Units, symbols, fillers, letter case and clock times: each changes what a file means."""

import io

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax import InputError, VehicleClass
from irmjax.network.ways import fixed_costs
from irmjax.problem.measurements import ways_and_classes
from tests import town

CLASSES = [VehicleClass("car"), VehicleClass("truck", pce=2)]


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


@pytest.fixture(scope="module")
def roads():
    return irmjax.read_network(town.links(), zones=4).with_turns(junctions=[10])


@pytest.fixture(scope="module")
def mixed():
    return irmjax.read_network(town.links(), zones=4, classes=CLASSES).with_turns(junctions=[10])


@pytest.fixture
def save(tmp_path):
    def write(text, name="file.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def values(text, network, **choices):
    return irmjax.read_counts(frame(text), network, **choices).observed.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to,AADT,% Trucks\n13,10,800,5\n", [("truck", 40), ("", 800)]),
        ("from,to,Volume,Truck (pct)\n13,10,800,0.5%\n", [("truck", 4), ("", 800)]),
        ("from,to,Volume,Bus %\n13,10,800,5\n", [("", 800)]),
        ("from,to,Count #,Volume\n13,10,1,800\n", [("", 800)]),
        ("from,to,Count (trucks),# Cars\n13,10,40,760\n", [("car", 760), ("truck", 40)]),
        ("from,to,Count (000s)\n13,10,0.8\n", [("", 800)]),
        ("from,to,class,Flow PCU\n13,10,Truck,80\n", [("truck", 40)]),
        ("from,to,class,count\n13,10,0,80\n", [("", 80)]),
    ],
)
def test_a_counts_header_sets_its_meaning(mixed, text, expected):
    seen = irmjax.read_counts(frame(text), mixed)
    classes = [name for _, name in ways_and_classes(mixed, seen)]
    assert list(zip(classes, seen.observed.tolist(), strict=True)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to,Volume,Truck %\n13,10,800,0.05\n", "fractions or percentages"),
        ("from,to,Car,Truck (PCU)\n13,10,800,50\n", "differ in their unit"),
        ("from,to,Flow (veh/h/lane)\n13,10,800\n", "per lane"),
        ("from,via,to,Flow (PCU)\n13,10,11,800\n", "give it in vehicles"),
        ("from,to,Count #\n13,10,1\n", "no header"),
        ("from,to,Hour,count\n13,10,23,1\n13,10,24,1\n", "where each hour ends"),
        ("from,to,link,count\n13,10,77,1\n", "--columns counts.link_id="),
    ],
)
def test_a_header_in_doubt_is_refused(mixed, text, cause):
    with pytest.raises(InputError, match=cause):
        values(text, mixed)


def test_a_row_of_units_may_mark_a_percentage(mixed, save):
    for header in "Truck", "Truck %":
        path = save(f"from,to,Volume,{header}\n,,,%\n13,10,800,5\n")
        assert irmjax.read_counts(path, mixed).observed.tolist() == [40, 800]


def test_car_equivalents_are_compared_with_car_equivalents(mixed):
    prior = irmjax.read_demand(frame("o,d,class,trips (PCU)\n3,1,Car,500\n3,1,TRUCK,80\n"), mixed)
    assert prior.trips.tolist() == [500, 40]
    sources = [frame("from,to,Flow (pcu)\n13,10,1\n"), frame("from,to,Flow\n10,11,1\n")]
    split = np.outer([500, 40], np.ones(mixed.layout.allowed.shape[1]))
    traffic = irmjax.Traffic(prior.trips, np.full(mixed.n_links, 580.0), None, None, split=split)
    for source, expected in (sources, [580, 540]), (sources[0], [580]):
        seen = irmjax.read_counts(source, mixed)
        seen.check_built_on(mixed, prior)
        assert seen.modelled(traffic).tolist() == expected


def test_zero_stands_for_none(roads, caplog):
    text = "from,via,to,link_id,site,screenline,spread,count\n13,0,10,0,0,0,0,900\n10,0,12,0,0,0,5,0\n13,10,11,0,0,0,0,7\n"
    links, turns = irmjax.read_observations(frame(text), roads)
    assert links.spread.tolist() == [30, 5] and len(set(links.site.tolist())) == 2
    assert turns.observed.tolist() == [7] and "--skip-zero-counts" in caplog.text
    assert values("from,to,count\n13,10,900\n10,12,0\n", roads, skip_zero_counts=True) == [900]
    numbered = irmjax.read_counts(frame("link_id,site,count\n1,0,5\n2,0,6\n3,1,7\n4,1,8\n"), roads)
    assert np.bincount(numbered.site).tolist() == [2, 2]

    links = frame("from,to,time,length (km),speed (kph),capacity,modes\n1,2,0,2,60,900,0\n")
    network = irmjax.read_network(links)
    assert network.cost.free_flow_time == 2 and not network.closed.any()


def test_a_spread_has_the_unit_of_its_count(roads):
    seen = irmjax.read_counts(frame("from,to,Volume (000s),spread\n13,10,1.2,0.1\n"), roads)
    assert_allclose([seen.observed, seen.spread], [[1200], [100]])


def test_no_lanes_close_a_link():
    links = frame("from,to,time,lanes,lane_capacity,b\n1,2,1,0,900,1\n1,2,1,2,900,1\n1,2,1,0,0,0\n")
    assert irmjax.read_network(links).closed.tolist() == [True, False, False]


def test_times_in_a_unit_are_brought_to_the_links(save):
    def penalty(time, turns):
        links = town.links().rename(columns={"time": time})
        return float(irmjax.read_network(links, turns=save(turns)).layout.penalty.max())

    seconds, minutes = (f"from,via,to,penalty ({x})\n13,10,11,3\n" for x in ("sec", "min"))
    assert [penalty("time (s)", seconds), penalty("time (s)", minutes)] == [3, 180]
    assert_allclose([penalty("time", seconds), penalty("time_hours", minutes)], [0.05, 0.05])
    links = frame("from,to,time (s),length (km),speed (kph),capacity\n1,2,30,1,60,9\n2,3,,2,60,9\n")
    network = irmjax.read_network(links)
    assert_allclose(network.cost.free_flow_time, [30, 120])
    assert values("from,to,kind,value (min)\n1,2,link_time,2\n", network) == [120]


def test_an_hourly_rate_is_multiplied_by_the_periods_hours(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    town.write(tmp_path)
    files = {"od": "o,d,trips per hour\n3,1,500\n", "counts": "from,to,flow (veh/h)\n13,10,450\n"}
    _, text = town.run(
        capsys, "check", *town.INPUTS, "--counts", "counts.csv", "--period-hours", "3", **files
    )
    assert "demand: 1,500 trips" in text and "adding up to 1,350" in text


@pytest.mark.parametrize(
    "text",
    [
        "A,B,C,PEN\n13,10,14,-1\n13,10,11,0.5\n",
        "; morning\n13 10 14 1 -1 ; no left turn\n13 10 11 1 0.5\n",
        "At,From,To,TPF,penalty\n10,13,14,0,\n10,13,11,1,0.5\n10,13,12,-1,\n",
    ],
)
def test_cubes_and_emmes_turns(save, text):
    network = irmjax.read_network(town.links(), turns=save(text))
    costs = np.where(
        network.layout.allowed[0, network.n_links :], network.layout.penalty[0], np.inf
    )
    expected = {(13, 10, 14): np.inf, (13, 10, 11): 0.5}
    if "TPF" in text:  # Emme bans the U-turns that it does not list
        expected |= {(x, 10, x): np.inf for x in (11, 12, 13, 14)}
    assert {x: y for x, y in zip(network.turns, costs, strict=True) if y} == expected


def test_emmes_batch_file_of_turns(save):
    path = save("c morning\nt turns init\na 10 13 14 0 0 0 0\na 10 13 11 2 0.5 0 0\n")
    with pytest.raises(InputError, match="has a penalty function.*--turn-functions up1"):
        irmjax.read_network(town.links(), turns=path)
    network = irmjax.read_network(town.links(), turns=path, turn_functions="free")
    assert network.layout.penalty.max() == 0
    for choice in {"columns": {"turns.penalty": "up1"}}, {"turn_functions": "up1"}:
        network = irmjax.read_network(town.links(), turns=path, **choice)
        # One turn is banned by its row, and the four U-turns by having none.
        assert network.layout.penalty.max() == 0.5 and (~network.layout.allowed).sum() == 5


def test_a_turn_count_under_a_b_c_and_zeros_against_a_one_way_street(roads):
    assert irmjax.read_counts(frame("A,B,C,count\n13,10,11,5\n13,11,1,0\n"), roads).names[:] == (
        "13 → 10 → 11",
    )
    with pytest.raises(InputError, match="not in the network"):
        values("A,B,C,count\n13,10,11,5\n13,11,1,4\n", roads)


@pytest.mark.parametrize(
    ("modes", "car", "truck"),
    [(["cH", "ch"], "c", "H"), (["abdefgkw2", "abdefgw"], "a", "k"), (["CK", "C"], "c", "k")],
)
def test_a_letter_is_a_mode(modes, car, truck):
    links = pd.DataFrame({"from": [1, 2], "to": [2, 1], "time": 1, "capacity": 9, "modes": modes})
    classes = [VehicleClass("car", uses=[car]), VehicleClass("truck", uses=[truck])]
    network = irmjax.read_network(links, classes=classes)
    assert network.layout.allowed.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    ("text", "period", "expected"),
    [
        (
            "link,YYYY,MM,DD,HH,MI,vol\n"
            + "".join(f"1,2024,05,{d},08,{m:02},{d}\n" for d in (10, 20) for m in (0, 30)),
            None,
            30,
        ),
        ("link,Hour,Minute,vol\n1,7,30,1\n1,8,0,2\n1,8,30,4\n1,9,0,8\n", "08:00-09:00", 6),
        ("link,MM,HH,vol\n1,0,8,2\n1,30,8,4\n", None, 6),
        (
            "link,start,vol\n" + "".join(f"1,{k // 2 * 100 + k % 2 * 30},{k}\n" for k in range(48)),
            "00:00-01:30",
            3,
        ),
        ("link,lane,vol\n1,1,10\n1,2,30\n1,0,40\n", None, 40),
        ("link,hour ending,vol\n1,8,1\n1,9,2\n1,10,4\n", "08:00-10:00", 6),
        (
            "link,date,start,vol\n1,May 1,22:00,1\n1,May 1,23:00,2\n1,May 2,00:00,4\n1,May 2,01:00,8\n",
            "23:00-02:00",
            14,
        ),
        (
            "link,date,start,vol\n1,May 1,08:00,1\n1,May 2,07:00,2\n1,May 2,08:00,4\n",
            "07:00-09:00",
            6,
        ),
    ],
)
def test_clock_times(roads, text, period, expected):
    assert values(text, roads, period=period) == [expected]


def test_a_matrix_with_classes_is_read_back(mixed, roads, tmp_path):
    demand = irmjax.Demand(mixed, [3, 3, 1], [1, 1, 3], [5, 2, 7], classes=["car", "truck", "car"])
    for name in "demand.csv", "demand.omx":
        irmjax.write_demand(tmp_path / name, demand)
        again = irmjax.read_demand(tmp_path / name, mixed)
        assert [again.to_matrix([1, 3], x).tolist() for x in ("car", "truck")] == [
            [[0, 7], [5, 0]],
            [[0, 0], [2, 0]],
        ]
        assert irmjax.read_demand(tmp_path / name, roads, matrix="Truck").trips.sum() == 2
        with pytest.raises(InputError, match="--matrix"):
            irmjax.read_demand(tmp_path / name, roads)


def test_odd_names_in_matrix_files(roads, save, tmp_path):
    path = save('t matrices\na matrix=mf3 name="am peak" default=0 descr="it\'s new"\n 3 1:40\n')
    irmjax.write_demand(tmp_path / "again.311", irmjax.read_demand(path, roads, matrix="am peak"))
    demand = irmjax.read_demand(tmp_path / "again.311", roads, matrix="am peak")
    irmjax.write_demand(tmp_path / "trips.omx", demand)
    with h5py.File(tmp_path / "trips.omx", "a") as file:
        file["data/demand"].attrs["NA"] = "none"
    assert irmjax.read_demand(tmp_path / "trips.omx", roads).trips.tolist() == [40]


VISUM = """$VISION
$TSYS:CODE;NAME;TYPE
P;Car;PrT
L;Truck;PrT
F;Walk;PuTWalk
$LINKTYPE:NO;NAME;VMAX_PRTSYS(L);VMAX_PRTSYS(P)
5;"Trunk; rural";60km/h;90km/h
$LINK:NO;FROMNODENO;TONODENO;TYPENO;TSYSSET;LENGTH;CAPPRT;V0PRT;TOLL_PRTSYS(L)
1;1;2;5;P,L;9km;900;120km/h;4
2;2;3;5;P,L;9km;900;45km/h;0
$CONNECTOR:ZONENO;NODENO;DIRECTION;T0_TSYS(F)
1;1;O;600s
"""


def test_visums_columns_belong_to_their_systems(save):
    network = irmjax.read_network(save(VISUM), toll_factor=1)
    assert_allclose(network.cost(np.zeros(3)), [6, 12, 0])
    network = irmjax.read_network(save(VISUM), toll_factor=0.5, classes=CLASSES)
    assert np.asarray(fixed_costs(network))[:, network.order.rank].tolist() == [
        [0, 0, 0],
        [2 + 3, 0, 0],  # its toll, and the minutes that its lower limit adds
    ]


def test_each_class_pays_its_own_toll():
    links = frame("from,to,time,capacity,b,toll,Toll (truck)\n1,2,1,9,0,1,6\n1,2,4,9,0,1,\n")
    network = irmjax.read_network(links, classes=CLASSES, toll_factor=1).with_turns(junctions=[2])
    demand = irmjax.Demand(network, [1, 1], [2, 2], [50, 7], classes=["car", "truck"])
    solved = irmjax.assign(network, demand)
    assert_allclose(solved.class_flow, [[50, 0], [0, 7]], atol=1e-6)
    assert_allclose(solved.pair_time, [2, 5])


def test_the_days_of_gmns(save, tmp_path):
    save("node_id,zone_id\n1,1\n2,2\n", "node.csv")
    save("link_id,from_node_id,to_node_id,length,lanes,capacity\n1,1,2,1,2,1000\n", "link.csv")
    save(
        "link_id,time_day,timeday_id,lanes\n1,10000010_0600_2000,,1\n1,,peak,3\n1,11111111_2200_0500,,4\n",
        "link_tod.csv",
    )
    save(
        "timeday_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,holiday,start_time,end_time\npeak,1,1,1,1,0,0,0,0,07:00,09:30\n",
        "time_set_definitions.csv",
    )
    choices = [
        ("0700_0900", None),
        ("0700_0900", "sunday"),
        ("0700_0900", "friday"),
        ("23:00-01:00", None),
        ("peak", None),
    ]
    found = [
        irmjax.read_network(tmp_path, period=x, day=day).cost.capacity[0] for x, day in choices
    ]
    # Hourly capacities are scaled to the two hours of each period that has clock times.
    assert found == [2 * 3000, 2 * 1000, 2 * 2000, 2 * 4000, 3000]


def test_a_table_that_is_only_named_like_gmns(save):
    save("node,x,y\n1,0,0\n2,1,0\n", "node.csv")
    network = irmjax.read_network(save("from,to,time,capacity,lanes\n1,2,3,900,2\n", "link.csv"))
    assert network.cost.capacity == 900 and network.coordinates.tolist() == [[0, 0], [1, 0]]


def test_routes_through_a_zone_are_noted_or_prevented(caplog):
    links = pd.concat([town.links(), town.links().tail(1).assign(link_id=9, to=11)])
    trips = frame(town.TRIPS)
    irmjax.read_demand(trips, network := irmjax.read_network(links, zones=4))
    assert "pass through" not in caplog.text and network.zone_ids[:] == (1, 2, 3, 4)
    irmjax.read_demand(trips, irmjax.read_network(links))
    assert "routes may pass through 1 zone(s): 4;" in caplog.text


def test_a_flag_given_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    town.write(tmp_path)
    code, text = town.run(capsys, "check", *town.INPUTS, "--demand", "other.csv")
    assert code == 2 and "--demand is given twice, as od.csv and other.csv" in text
    code, text = town.run(
        capsys, "check", *town.INPUTS, "--capacity-factor", "2", "--capacity-factor", "3"
    )
    assert code == 0 and "the last is used: 3" in text and "capacity 6000" in text
