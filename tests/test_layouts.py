"""Tables as people lay them out: each is read for its right values, or refused with the remedy."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax import InputError
from irmjax.cli import main

ROADS = "id,from,to,time,capacity,two_way\n7,11,12,4,800,1\n8,12,13,2,500,1\n9,11,13,8,600,0\n"
CELLS = {(11, 12): 40, (11, 13): 75, (12, 11): 25, (13, 12): 10}
GRID = "11,0,40,75\n12,25,0,0\n13,0,10,0\n"
LONG = "11,12,40\n11,13,75\n12,11,25\n13,12,10\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="file.csv", merge=(), hide=()):
        """Text; or a workbook, from a dict of sheets that are given as text or as rows."""
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
            return tmp_path / name
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in content.items():
            sheet = book.create_sheet(title)
            for row in typed(rows) if isinstance(rows, str) else rows:
                sheet.append(row)
            for cells in merge:
                sheet.merge_cells(cells)
            sheet.sheet_state = "hidden" if title in hide else "visible"
        book.save(tmp_path / "file.xlsx")
        return tmp_path / "file.xlsx"

    return write


def typed(text):
    rows = (line.split(",") for line in text.splitlines())
    return [[int(x) if x.isdigit() else x or None for x in row] for row in rows]


@pytest.fixture
def network(save, caplog):
    found = irmjax.read_network(save(ROADS, "roads.csv"))
    caplog.clear()
    return found


def cells_of(demand):
    return {(o, d): x for o, d, x in irmjax.demand_frame(demand).itertuples(index=False) if x}


def counts_of(counts, network):
    """By the sorted end nodes of the links that each count is on."""
    ends = list(zip(network.from_node, network.to_node, strict=True))
    on = np.array([counts.totals(unit) for unit in np.eye(network.n_links)]).T
    keys = (" ".join(f"{a}>{b}" for a, b in sorted(np.array(ends)[x > 0].tolist())) for x in on)
    return dict(zip(keys, counts.observed.tolist(), strict=True))


def links_of(network):
    columns = network.from_node, network.to_node, network.cost.free_flow_time, network.cost.capacity
    return [(a, b, round(float(t), 6), float(c)) for a, b, t, c in zip(*columns, strict=True)]


MATRICES = {
    "offset, with a title and a footer": ("Morning\n\n,,O/D,11,12,13\n,,11,0,40,75\n,,12,25,0,0\n,,13,0,10,0\nSource: a survey", {}, "Source: a survey"),
    "totals": ("zone,11,12,13,Sum\n11,0,40,75,115\n12,25,0,0,25\n13,0,10,0,10\nTotal,25,50,75,150", {}, "Total 25"),
    "totals without labels": (",11,12,13,\n11,0,40,75,115\n12,25,0,0,25\n13,0,10,0,10\n,25,50,75,150\nGrowth factor,2", {}, "Growth factor"),
    "totals first": ("3 x 3,,,11,12,13\n,Name,,Mill,Quay,Fort\n,,Sum,25,50,75\n11,Mill,115,0,40,75\n12,Quay,25,25,0,0\n13,Fort,10,0,10,0", {}, "Sum 25"),
    "a pivot table": ("Sum of trips,Column Labels\nRow Labels,11,12,13,Grand Total\n11,,40,75,115\n12,25,,,25\n13,,10,,10\nGrand Total,25,50,75,150", {}, "Grand Total"),
    "a long pivot table": ("origin,destination,Total\n11,12,40\n,13,75\n11 Total,,115\n12,11,25\n13,12,10", {}, "from the row above"),
    "names beside numbers": (",,Mill,Quay,Fort\nname,no,11,12,13\nMill,11,0,40,75\nQuay,12,25,0,0\nFort,13,0,10,0", {}, "not used: name"),
    "names after numbers": (",,11,12,13\n,,Mill,Quay,Fort\n11,Mill,0,40,75\n12,Quay,25,0,0\n13,Fort,0,10,0", {}, "Mill Quay"),
    "a margin note": (",11,12,13,,\n11,0,40,75,,revised\n12,25,0,0\n13,0,10,0", {}, "column 6"),
    "turned": ("to\\from,11,12,13\n11,0,25,0\n12,40,0,10\n13,75,0,0", {}, "across the top"),
    "turned, as the user says": ("destination,11,12,13\n11,0,25,0\n12,40,0,10\n13,75,0,0", {"columns": {"origin": "columns"}}, "across the top"),
    "no header": (LONG, {}, "no header"),
    "stacked": (f"AM\n,11,12\n11,0,9\n12,9,0\n\nPM\n,11,12,13\n{GRID}", {"matrix": "pm"}, "not used: AM"),
    "stacked long tables": (f"AM\no,d,trips\n11,12,9\nPM\no,d,trips\n{LONG}", {"period": "PM"}, "not used: AM"),
    "period rows": ("o,d,trips,tod\n11,12,9,AM\n" + LONG.replace("\n", ",PM\n"), {"matrix": "PM"}, "not used: AM"),
    "period columns": ("o,d,trips_PM,trips_AM\n" + LONG.replace("\n", ",9\n"), {"period": "PM"}, "trips_AM"),
    "any headers": ("Von,Nach,Pkw\n" + LONG, {"columns": {"origin": "von", "destination": 2}, "matrix": "Pkw"}, ""),
}  # fmt: skip


@pytest.mark.parametrize("container", ["csv", "tabs", "xlsx"])
@pytest.mark.parametrize("layout", MATRICES)
def test_matrices(save, network, caplog, layout, container):
    text, choices, noted = MATRICES[layout]
    content = {"csv": text, "tabs": text.replace(",", "\t"), "xlsx": {"m": text}}[container]
    assert cells_of(irmjax.read_demand(save(content, "m.txt"), network, **choices)) == CELLS
    assert noted in caplog.text


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        (",12,13\n11,40,75\n", {(11, 12): 40, (11, 13): 75}),
        ("from\\to,13\n11,75\n12,5\n", {(11, 13): 75, (12, 13): 5}),
        ("11 12\n11 0 40\n12 25 0\n", {(11, 12): 40, (12, 11): 25}),
        ("origin   destination  trips\n  11  12  40\n  12  11  2.5\n", {(11, 12): 40, (12, 11): 2.5}),
        (",11,12,13\n11,,40\n12,25\n13,,10\n", {(11, 12): 40, (12, 11): 25, (13, 12): 10}),
    ],
)  # fmt: skip
def test_rectangular_and_spaced_matrices(save, network, text, cells):
    assert cells_of(irmjax.read_demand(save(text), network)) == cells


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"AM\n,11,12,13\n{GRID}PM\n,11,12,13\n{GRID}", "several matrices: 'AM' .*'PM' .*--matrix"),
        (f",11,12,13\n{GRID}\n,11,12,13\n{GRID}", "several matrices: '1' .*'2'"),
        (",11,12,,,11,12\n11,0,1,,11,0,2\n12,1,0,,12,2,0\n", "second matrix"),
        (",11,12,13\n11,0,40,75\n12,25,0\n13,0,10,0\n", "line 3: fewer values"),
        (f"To/From,11,12,13\n{GRID}", "demand.origin=rows"),
        ("11,12,40\n11,13,75\n12,11,25\n", "three cells or a whole matrix"),
        ("o,d,purpose,trips\n11,12,work,5\n11,12,shop,3\n", "twice.*period=purpose --period 'work'"),
        ({"km": f",11,12,13\n{GRID}", "trips": f"o,d,trips\n{LONG}"}, r"\(km, trips\).*--matrix"),
    ],
)  # fmt: skip
def test_matrices_in_doubt_are_refused(save, network, content, message):
    with pytest.raises(InputError, match=message):
        irmjax.read_demand(save(content), network)


BOTH = {"11>12": 1250, "12>11": 300}
QUARTERS = "".join(
    f"{ends},{hour}:{minute},{x * (hour == '08') + 7 * (hour != '08')}\n"
    for ends, x in (("11,12", 312.5), ("12,11", 75))
    for hour in ("07", "08")
    for minute in ("00", "15", "30", "45")
)
COUNTS = {
    "a footer and totals": ("from,to,count\n11,12,1250\n12,11,300\nTotal,,1550\nSource: council,2031", {}, BOTH, "Total 1550"),
    "ids added up too": ("site,from,to,count\nA,11,12,1250\na,12,11,300\nTotal,23,23,1550", {}, BOTH, "'A' and 'a'"),
    "two header rows": ("From,To,Count,\n,,AM,PM\n11,12,9,1250\n12,11,9,300", {"period": "pm"}, BOTH, "Count AM"),
    "periods over the header": (",,AM,PM\nfrom,to,count,count\n11,12,9,1250\n12,11,9,300", {"period": "PM"}, BOTH, "AM count"),
    "a row of units": ("From,To,Count\nnode,node,(veh/h)\n11,12,1250\n12,11,300", {}, BOTH, ""),
    "period rows": ("from,to,when,count\n11,12,AM peak,9\n11,12,PM peak,1250\n12,11,PM peak,300", {"period": "PM"}, BOTH, "not used: AM peak"),
    "a column by name": ("from,to,2029,2030\n11,12,9,1250\n12,11,9,300", {"columns": {"count": "2030"}}, BOTH, "2029"),
    "no header": ("11,12,1250\n12,11,300", {"columns": {"from_node": 1, "to_node": 2, "count": 3}}, BOTH, ""),
    "AB and BA columns": ("link,AB_flow,BA_flow,total\n7,1250,300,1550\n9,80,0,80", {}, BOTH | {"11>13": 80}, "no link and no traffic"),
    "AB and BA by period": ("a,b,AM AB,AM BA,PM AB,PM BA\n11,12,9,9,1250,300\n13,11,9,9,0,80", {"period": "PM"}, BOTH | {"11>13": 80}, "AM AB"),
    "direction codes": ("from,to,dir,count\n11,12,1,1250\n11,12,-1,300\n12,13,0,90", {}, BOTH | {"12>13 13>12": 90}, ""),
    "compass points": ("from,to,direction,count\n11,12,NB,1250\n12,11,SB,300", {}, BOTH, ""),
    "a two-way total": ("from,to,Two-way AADT\n12,11,1550", {}, {"11>12 12>11": 1550}, "both directions"),
    "a copied total": ("from,to,count\n11,12,1550\n12,11,1550", {}, dict.fromkeys(BOTH, 1550), "same count both ways"),
    "quarter hours": (f"from,to,time,count\n{QUARTERS}", {"period": "8:00-9:00"}, BOTH, "8 row(s) outside"),
    "BA in the order of travel": ("from,to,direction,count\n11,12,AB,1250\n12,11,BA,300", {}, BOTH, "not turned"),
    "BA on a one-way link": ("link,direction,count\n9,BA,80", {}, {"11>13": 80}, ""),
    "rates by the quarter, and their total": ("from,to,Time,Flow (veh/h)\n11,12,0800,1200\n11,12,0815,1300\n11,12,0830,1250\n11,12,0845,1250\n11,12,Total,5000", {}, {"11>12": 1250}, "is a rate"),
    "intervals by their ends": ("from,to,Ending at,count\n11,12,8:00,9\n11,12,8:30,600\n11,12,9:00,650", {"period": "8-9"}, {"11>12": 1250}, "1 row(s) outside"),
    "lanes": ("from,to,lane,count\n11,12,1,600\n11,12,2,650\n12,11,1,300", {}, BOTH, "added up"),
    "a class of road": ("from,to,count,group\n11,12,1250,A\n12,11,300,A", {}, BOTH, "makes no screenlines"),
    "a group that is a screenline": ("from,to,count,group\n11,12,1550,A\n12,11,,A", {"columns": {"screenline": "group"}}, {"11>12 12>11": 1550}, ""),
}  # fmt: skip


@pytest.mark.parametrize("container", ["csv", "xlsx"])
@pytest.mark.parametrize("layout", COUNTS)
def test_counts(save, network, caplog, layout, container):
    text, choices, right, noted = COUNTS[layout]
    path = save(text if container == "csv" else {"c": text})
    assert counts_of(irmjax.read_counts(path, network, **choices), network) == right
    assert noted in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,to,IP,OP\n11,12,1,2\n", "--period.*'IP' and 'OP'"),
        ("from,to,count,slot\n11,12,1,AM\n12,11,2,PM\n", "'AM', 'PM'; choose with --period"),
        ("from,to,count\nMonday\n11,12,1\nTuesday\n11,12,2\n", "one under another"),
        (f"from,to,start,count\n{QUARTERS}", "15 minutes, over 07:00-09:00.*--period"),
        ("from,to,start,count\n11,12,8:00,1\n11,12,8:15,1\n12,11,8:00,1\n", "line 4: .*each interval"),
        ("link,direction,count\n7,NB,1\n7,SB,2\n", "line 2: link 7 runs both ways"),
        ("from,to,direction,count\n11,12,NB,1\n11,12,SB,2\n", "its rows name several"),
        ("link,AB,BA\n9,5,6\n", "is one direction"),
        ("from,to,class,count\n11,12,car,90\n11,12,hgv,8\n", "no classes are defined"),
        ("from,to,count,group\n11,12,5,A\n12,11,,A\n", "screenline=group"),
        ("from\tto\tcount\n11\t12\t1.250\n12\t11\t300\n", "'1.250' is ambiguous.*--decimal"),
        ({"c": [["from", "to", "count"], [11, 12, "1.251"]]}, "'1.251' is ambiguous"),
        ("Two-way flows\nfrom,to,count\n11,12,5\n", "title speaks of two-way"),
        ("from,to,Kfz\n11,12,5\n", "--columns counts.count=HEADER"),
    ],
)  # fmt: skip
def test_counts_in_doubt_are_refused(save, network, content, message):
    with pytest.raises(InputError, match=message):
        irmjax.read_counts(save(content), network)


def test_thousands_in_every_container(save, network):
    rows = [["from", "to", "count"], [11, 12, "1.250"], [12, 11, 300]]
    for source, choices in [
        ('from,to,count\n11,12,"1,250"\n12,11,300', {}),
        ("from;to;count\n11;12;1.250\n12;11;300,0", {}),
        ("from\tto\tcount\n11\t12\t1 250\n12\t11\t300", {}),
        ({"c": rows}, {"decimal": "comma"}),
    ]:
        assert counts_of(irmjax.read_counts(save(source), network, **choices), network) == BOTH
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    assert counts_of(irmjax.read_counts(frame, network, decimal="comma"), network) == BOTH


def test_sheets_and_merged_cells(save, network, caplog):
    sheets = {"new": "from,to,count\n11,12,1250\n,13,80", "old": "from,to,count\n11,12,9"}
    path = save(sheets, merge=["A2:A3"], hide=["old"])
    with pytest.raises(InputError, match=r"new, old \(hidden\).*--sheets counts="):
        irmjax.read_counts(path, network)
    found = irmjax.read_counts(path, network, sheet="NEW")
    assert counts_of(found, network) == {"11>12": 1250, "11>13": 80}
    assert "other sheets not used: old (hidden)" in caplog.text
    with pytest.raises(InputError, match="row 3: its value is merged"):
        irmjax.read_counts(save({"c": "from,to,count\n11,12,9\n12,11,"}, merge=["C2:C3"]), network)
    times = [[11, 12, datetime.time(8, minute), 625] for minute in (0, 30)]
    path = save({"c": [["from", "to", "start", "count"], *times]})
    assert counts_of(irmjax.read_counts(path, network), network) == {"11>12": 1250}


PAIR = [(1, 2, 3, 900), (2, 1, 3, 900)]
LINKS = {
    "AB and BA columns": ("a,b,AB_time,BA_time,AB_cap,BA_cap\n1,2,3,4,900,700\n2,3,1,,50,", {}, [PAIR[0], (2, 1, 4, 700), (2, 3, 1, 50)]),
    "AB and BA rows": ("id,from,to,dir,time,cap\n5,1,2,AB,3,900\n5,1,2,BA,4,700", {}, [PAIR[0], (2, 1, 4, 700)]),
    "direction codes": ("from,to,direction,time,cap\n1,2,0,3,900\n3,2,-1,1,50", {}, [*PAIR, (2, 3, 1, 50)]),
    "compass points": ("from,to,direction,time,cap\n1,2,N,3,900\n2,1,S,3,900", {}, PAIR),
    "codes on links that are listed both ways": ("from,to,dir,time,cap\n1,2,1,3,900\n2,1,-1,3,900", {}, PAIR),
    "flags on links that are listed both ways": ("from,to,oneway,time,cap\n1,2,False,3,900\n2,1,False,3,900", {}, PAIR),
    "one id": ("id,from,to,time,cap\n5,1,2,3,900\n5,2,1,3,900", {}, PAIR),
    "units in headers": ("from,to,length (m),speed_kph,cap\n1,2,2500,50,900", {}, PAIR[:1]),
    "units by flag": ("from,to,dist,speed,cap\n1,2,5280,20,900", {"length_unit": "ft"}, PAIR[:1]),
    "per lane": ("from,to,time,capacity (veh/h/lane),lanes\n1,2,3,450,2", {}, PAIR[:1]),
    "per lane by flag": ("from,to,time,cap,lanes\n1,2,3,150,2", {"capacity_per": "lane", "capacity_factor": 3}, PAIR[:1]),
    "periods": ("from,to,time,cap_am,cap_pm\n1,2,3,5,900", {"period": "PM"}, PAIR[:1]),
    "a gradient": ("from,to,time,cap,slope\n1,2,3,900,-4", {"columns": {"slope": None}}, PAIR[:1]),
    "no header over a column": ({"l": "from,to,time,cap\n1,2,3,900,1"}, {}, PAIR[:1]),
}  # fmt: skip


@pytest.mark.parametrize("layout", LINKS)
def test_links(save, layout):
    content, choices, right = LINKS[layout]
    network = irmjax.read_network(save(content), **choices)
    assert links_of(network) == right
    assert_allclose([network.cost.b[0], network.cost.power[0], network.cost.toll[0]], [0.15, 4, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,time,cap,slope\n1,2,3,900,2", "gradient .*network.slope="),
        ("from,to,dir,time,cap\n1,2,2,3,900\n2,3,1,3,900", "'2' is none of"),
        ("from,to,time,cap_per_lane\n1,2,3,900", "no column gives the lanes"),
        ("from,to,length,speed,cap\n1,2,2500,50,900", "implausible.*--length-unit"),
        ("id,from,to,time,cap\n5,1,2,3,900\n5,2,3,3,900", "line 3: link id 5 is used twice"),
    ],
)
def test_links_in_doubt_are_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        irmjax.read_network(save(text))


def test_one_workbook_holds_every_input(save, tmp_path, capsys):
    sheets = {"roads": ROADS, "trips": f"from,to,volume\n{LONG}", "survey": "from,to,Kfz\n11,12,50"}
    book = save(sheets | {"notes": "from,to,volume\n11,12,1"})
    (tmp_path / "run.toml").write_text(
        'network = "file.xlsx"\ndemand = "file.xlsx"\nmatrix = "trips"\n[columns]\ncounts.count = "Kfz"'
    )
    run = ["check", str(tmp_path / "run.toml"), "--counts", str(book)]
    assert main(run) == 2 and "--sheets counts=NAME" in capsys.readouterr().err
    assert main([*run, "--sheets", "counts=survey"]) == 0
    shown = capsys.readouterr().out
    assert "network: 5 links" in shown and "counts: 1, adding up to 50" in shown
    assert "sheet survey: from as from_node, to as to_node, Kfz as count" in shown
    assert re.search(r"link 9 \(11 → 13\): free_flow_time 8, capacity 600", shown)
    assert main([*run, "--sheets", "counts=survey", "--columns", "toll=Maut"]) == 2
    assert "the field 'toll' and the column 'Maut'" in capsys.readouterr().err
