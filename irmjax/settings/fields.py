"""Every setting, once. Its flag, its key in a config, its keyword and their help all follow from here."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo

from irmjax.limits import MAX_ZONES, MOST_ITERATIONS, MOST_STARTS

ASSIGNING = ("assign", "score")
FITTING = ("estimate", "adjust", "check", "gradcheck")
READING = (*ASSIGNING, *FITTING)
ADJUSTING = ("adjust", "demo")
SOLVING = ("estimate", *ADJUSTING)
MODELLING = (*FITTING, "demo")
# Those that take an objective from the user.
STATING = ("adjust", "check", "gradcheck", "demo")
_ROUTING = (*ASSIGNING, "estimate", "adjust", "check")
_ITERATING = (*ASSIGNING, *SOLVING)
_MATRICES = (*READING, "forecast")


class Sources(tuple[Path, ...]):
    """The value of a flag that may be given several times."""

    def __str__(self) -> str:
        return ", ".join(map(str, self))


def _path(value: Any, info: ValidationInfo) -> Path:
    """The context, if there is one, says where a config's paths lead."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError("it must be a path, as text in quotes")
    path = Path(value).expanduser()
    return info.context(info.field_name, path) if info.context else path


def _source(value: Any, info: ValidationInfo) -> Any:
    if info.context or isinstance(value, str | os.PathLike):
        return _path(value, info)
    if not hasattr(value, "columns"):
        raise ValueError("it must be a path or a pandas data frame")
    from irmjax.settings.frames import GivenFrame  # pandas would make --help slow

    return GivenFrame.of(value, str(info.field_name))


def _sources(value: Any, info: ValidationInfo) -> Sources:
    return Sources(_source(x, info) for x in (value if type(value) is list and value else [value]))


def _source_by_class(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return {name: _source(own, info) for name, own in value.items()}
    return _source(value, info)


def _names(value: Any) -> dict[str, str]:
    """TOML reads counts.link_id as a table within the table."""
    if not isinstance(value, dict):
        raise ValueError('it must be a table, such as { count = "AM" }')
    found: dict[str, str] = {}
    for key, own in value.items():
        if isinstance(own, dict):
            found |= {f"{key}.{inner}": name for inner, name in _names(own).items()}
        elif own is None or type(own) in (str, int):
            found[key] = "" if own is None else str(own)
        else:
            raise ValueError(f"its {key} must be a name in quotes, or a position")
    return found


AnyPath = Annotated[Path, PlainValidator(_path)]
# A path, or in Python a data frame.
Source = Annotated[Path, PlainValidator(_source)]
Names = Annotated[dict[str, str], PlainValidator(_names)]
Day = Literal[
    "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "holiday"
]


def setting(commands: tuple[str, ...], help: str, default: Any = None, **limits: Any) -> Any:
    """`commands` are those that use it."""
    return Field(default, description=help, json_schema_extra={"commands": [*commands]}, **limits)


class SettingsGroup(BaseModel):
    model_config = ConfigDict(
        strict=True, extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True
    )


class InputSettings(SettingsGroup, title="inputs"):
    network: Source | None = setting(
        READING,
        "a link table, a shapefile, a GeoPackage, a TNTP or Visum file, or a GMNS or AequilibraE folder",
    )
    demand: Source | None = setting(
        READING, "the matrix: a long or square table, OMX, TNTP, Visum or Emme"
    )
    counts: Annotated[Sources, PlainValidator(_sources)] | None = setting(
        READING,
        "counts and other observations: CSV, xlsx, shapefile or GeoPackage; there may be several",
    )
    flows: Source | None = setting(
        ("score",), "link flows from another model, to score in place of a matrix"
    )
    nodes: Source | None = setting(READING, "node coordinates and no_through flags")
    zones: int | None = setting(
        READING, "nodes 1 to N are the zones, which routes may not cross", ge=1, le=MAX_ZONES
    )
    link_types: Source | None = setting(
        READING, "a table of link_type, vdf and the curve's parameters"
    )
    delay_curve: Literal["bpr", "conical", "akcelik"] | None = setting(
        READING, "of links that name none in a vdf column (default: bpr)"
    )
    toll_factor: float | None = setting(
        READING, "cost per unit of toll (default: the file's, or 0)", ge=0
    )
    distance_factor: float | None = setting(
        READING, "cost per unit of length (default: the file's, or 0)", ge=0
    )
    matrix: str | None = setting(
        _MATRICES, "which matrix of several: by its name, sheet, title or column"
    )
    lookup: str | None = setting(_MATRICES, "which zone lookup of an OMX file")
    length_unit: Literal["mi", "km", "m", "ft"] | None = setting(
        READING, "of lengths, where times come from length and speed"
    )
    speed_unit: Literal["mph", "kph", "mps"] | None = setting(
        READING, "of speeds, where times come from length and speed"
    )
    keep_unassigned: bool = setting(
        READING, "carry trips of unknown or unreachable zones through unassigned", False
    )


class ReadingSettings(SettingsGroup, title="how to read them"):
    sheets: Names | None = setting(
        _MATRICES,
        "each input's sheet or layer, as network=2030,counts=North+South; counts=* reads all",
    )
    columns: Names | None = setting(
        _MATRICES,
        "each field's header or position, as count=AM,counts.link_id=2; slope= says that there is none",
    )
    period: str | None = setting(
        _MATRICES, "where a file has several: a name such as AM, or hours such as 07:00-09:00"
    )
    decimal: Literal["point", "comma"] | None = setting(_MATRICES, "the decimal mark in tables")
    day: Day | None = setting(READING, "for GMNS's tables by time of day (default: wednesday)")
    crs: str | None = setting(
        READING, "the coordinate system of files that name none, as EPSG:32617"
    )
    position_error: float = setting(
        READING, "how many metres a count's position may be off", 15.0, gt=0
    )
    skip_unmatched: bool = setting(
        READING, "leave out counts whose position matches no one link", False
    )
    skip_zero_counts: bool = setting(READING, "take a count of 0 to mean not counted", False)
    keep_zero_counts: bool = setting(READING, "take a count of 0 to mean no traffic", False)
    count_days: Literal["weekdays", "weekends", "all"] | None = setting(
        READING, "which days of dated counts to average"
    )
    through_zones: Literal["allowed", "banned"] | None = setting(
        READING, "whether routes may cross a zone, where the network does not say"
    )
    blank_direction: Literal["one-way", "two-way"] | None = setting(
        READING, "what a blank means in a column that marks one-way or two-way links"
    )
    turn_functions: Literal["up1", "free"] | None = setting(
        READING, "the penalty of an Emme turn that has a penalty function"
    )
    uses: str | None = setting(READING, "the allowed uses that admit cars, as auto,hov2")
    capacity_per: Literal["link", "lane"] | None = setting(READING, "what a capacity column is of")
    capacity_factor: float | None = setting(
        READING,
        "a factor on every capacity (default: the period's hours for hourly capacities, else 1)",
        gt=0,
    )


class TurnSettings(SettingsGroup, title="turns"):
    turns: Source | None = setting(
        READING, "a table of from_node, via_node, to_node, and penalty or banned"
    )
    ban_u_turns: bool = setting(READING, "ban them at every junction", False)
    unlisted_movements: Literal["free", "banned"] = setting(
        READING, "turns that a GMNS movement.csv leaves out at its junctions", "free"
    )
    all_turns: bool = setting(
        READING,
        "give turn flows at every junction, not only where turns have rules or counts",
        False,
    )


class UsageSettings(SettingsGroup, title="who uses a link"):
    select_link: str | None = setting(
        _ROUTING, "write the trips and flows that use LINK, FROM,TO or FROM,VIA,TO"
    )
    select: Source | None = setting(
        _ROUTING, "the same for a table of links and turns, where rows with one name go together"
    )
    skims: Literal["csv", "omx"] | None = setting(
        _ROUTING, "write each pair's time, distance and toll"
    )


class RouteChoiceSettings(SettingsGroup, title="route choice"):
    equilibrium: Literal["wardrop", "logit"] = setting(
        (*READING, "demo"),
        "how drivers choose routes; estimate then leaves link costs as coded under wardrop",
        "wardrop",
    )
    logit_scale: float | None = setting(
        (*READING, "demo"), "per unit of cost, as 2 a minute; the larger, the nearer Wardrop", gt=0
    )


class ObjectiveSettings(SettingsGroup, title="objective"):
    loss: Literal["least-squares", "poisson", "robust", "huber", "smooth-l1"] = setting(
        STATING, "the misfit to observations", "least-squares"
    )
    prior: Literal["gaussian", "correlated", "entropy", "lognormal"] = setting(
        STATING, "the distance from the prior matrix", "gaussian"
    )
    prior_spread: float = setting(
        STATING, "a cell's standard deviation, as a share of the prior", 0.3, ge=0
    )
    least_spread: float = setting(STATING, "the least such deviation, in trips", 1.0, gt=0)
    count_spread: float = setting(MODELLING, "a factor on every observation's spread", 1.0, gt=0)
    spreads: dict[str, float] | None = setting(
        MODELLING,
        "of the error model, as cell=0.2,zone=0; estimate chooses those not given, and adjust takes them as zero",
    )
    prior_factor: float = setting(
        STATING, "with spreads, the prior's free cells are first multiplied by this", 1.0, gt=0
    )
    hold_out: float = setting(
        MODELLING, "the share of counts to keep for validation, by whole sites", 0.0, ge=0
    )


class LimitSettings(SettingsGroup, title="limits on change"):
    lower_factor: float = setting(
        MODELLING, "no cell falls below this multiple of the prior", 0.0, ge=0
    )
    upper_factor: float | None = setting(
        MODELLING, "no cell rises above this multiple of the prior", ge=0
    )
    bounds: Source | None = setting(
        FITTING, "a table of origin, destination and lower, upper or frozen"
    )
    fixed: Literal["total", "origins", "destinations", "trip-ends"] | None = setting(
        MODELLING, "keep these sums of trips exactly as the prior has them"
    )
    seed_value: float | None = setting(
        FITTING, "trips to put in empty cells, so that they can grow", gt=0
    )


class MethodSettings(SettingsGroup, title="method"):
    algorithm: Literal["simplicial", "frank-wolfe"] = setting(
        ASSIGNING, "how to assign", "simplicial"
    )
    method: Literal["irm", "spiess", "adam", "lbfgs"] = setting(ADJUSTING, "how to adjust", "irm")
    formulation: Literal["reduced", "interior", "paper"] = setting(
        ADJUSTING, "of Inexact Restoration", "reduced"
    )
    projection: Literal["osqp", "pivoting"] | None = setting(
        ADJUSTING,
        "of the paper formulation: by BoxOSQP alone, the default, or with a first guess by pivoting",
    )
    subsidy: float | None = setting(
        ADJUSTING,
        "the first discount on under-filled counted links, as a share of their cost (default: 0.4 for reduced IRM, else 0)",
        ge=0,
        le=1,
    )
    restarts: int | None = setting(
        ADJUSTING,
        "near the best matrix (default: 4 for reduced IRM up to 3,000 cells, else 0)",
        ge=0,
        le=MOST_STARTS,
    )
    gap: float | None = setting(
        _ITERATING,
        "the equilibrium's relative gap (default: 1e-10; 1e-9 with classes; 1e-4 for frank-wolfe)",
        gt=0,
    )
    max_iterations: int | None = setting(
        _ITERATING,
        f"stop after this many iterations, at most {MOST_ITERATIONS:,} in an adjustment",
        ge=1,
    )
    max_seconds: float | None = setting(
        _ITERATING, "stop after this long, compilation included, with the best result so far", ge=0
    )
    starts: int = setting(
        ADJUSTING,
        f"start from the prior and this many less one random matrices, at most {MOST_STARTS:,}",
        1,
        ge=1,
        le=MOST_STARTS,
    )
    chunk: int | None = setting(ADJUSTING, "the most starts to hold in memory at once", ge=1)
    device: Literal["cpu", "gpu"] | None = setting(
        (*_ITERATING, "gradcheck"),
        "where to compute (default: a GPU, if there is one, for several starts; else the CPU)",
    )
    seed: int = setting(MODELLING, "for every random choice", 0, ge=0)
    resume: bool = setting(
        ("estimate", "adjust"), "go on from the checkpoint in the output folder", False
    )
    distributed: bool = setting(
        ("adjust",), "share the starts among the processes of a jax.distributed job", False
    )
    tolerance: float = setting(("gradcheck",), "the largest relative error that passes", 1e-5, gt=0)


class ForecastSettings(SettingsGroup, title="forecast"):
    change: Source | None = setting(
        ("forecast",), "the results of estimate or adjust, or their demand_change.csv"
    )
    future: Source | None = setting(
        ("forecast",), "the future matrix, from the model that gave the prior"
    )
    pivot: Literal["blend", "ratio", "difference"] = setting(
        ("forecast",), "how to carry the change over", "blend"
    )
    growth_limit: float = setting(
        ("forecast",), "the blend scales a future cell up to this multiple of the prior", 5.0, ge=1
    )
    vehicle_class: str | None = setting(("forecast",), "the one class to forecast (default: all)")


class OutputSettings(SettingsGroup, title="output"):
    out: AnyPath = setting(
        (*_ITERATING, "gradcheck", "forecast"), "the folder for results", Path("irmjax-out")
    )
    demand_format: Literal["csv", "square", "tntp", "omx", "visum-v", "visum-o", "emme"] | None = (
        setting((*SOLVING, "forecast"), "also write the matrix like this (default: as it came in)")
    )
    period_hours: float = setting(
        (*READING, "demo"),
        "the hours that counts cover, for GEH and for values that are hourly rates",
        1.0,
        gt=0,
    )
    sectors: Source | None = setting(
        (*FITTING, *ASSIGNING),
        "a table of zone and sector, to test the change between sectors and to read samples by sector",
    )
    uncertainty: bool = setting(
        ADJUSTING, "add standard errors, suggested counts and doubtful counts", False
    )
    geopackage: bool = setting(
        (*ASSIGNING, "estimate", "adjust"),
        "also write links, nodes and counts as results.gpkg, as is done for a GIS network",
        False,
    )
    matches: AnyPath | None = setting(
        ("check",), "a CSV file for the links that positions and directions were matched to"
    )
    quiet: bool = setting(_ITERATING, "show no progress", False)


class ClassTable(SettingsGroup):
    """`VehicleClass` checks what is the vehicle's."""

    name: str
    pce: float | None = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    uses: Any = None
    demand: Source | None = None
    matrix: str | None = None
    lookup: str | None = None
    frozen: bool = False


class PeriodTable(SettingsGroup):
    """With classes, `demand` and `matrix` may be tables by class."""

    name: str = Field(strict=False, coerce_numbers_to_str=True)
    demand: Annotated[Any, PlainValidator(_source_by_class)] = None
    matrix: str | dict[str, str] | None = None
    lookup: str | None = None
    times: str | None = None
    hours: float | None = Field(None, gt=0)
    capacity_factor: float | None = Field(None, gt=0)
    prior_factor: float | None = Field(None, gt=0)


class DoubtTable(SettingsGroup):
    kind: str
    number: int
    name: str
    spread: float = Field(gt=0)


class ConfigSettings(SettingsGroup):
    """Those that have no flag."""

    classes: list[ClassTable] = setting(
        READING,
        "a table for each vehicle class",
        [],
        validation_alias=AliasChoices("classes", "class"),
    )
    periods: list[PeriodTable] = setting(READING, "a table for each period", [])
    objective: list[dict[str, Any]] = setting(STATING, "a table for each term", [])
    doubted: list[DoubtTable] = setting(STATING, "with spreads, counts that have their own", [])
    independent_repeats: bool = setting(
        STATING, "with spreads, the repeats of a count share no error", False
    )
    pooled_sizes: bool = setting(
        STATING, "with spreads, sizes of cells and counts are relative to all classes", False
    )
    separate_days: bool = setting(
        READING, "each day's count is an observation of its own; estimate pools them", False
    )
    idle_choices: bool = setting(
        READING, "a period or a day that chooses nothing is noted, and not refused", False
    )
    start_points: list[list[float]] = setting(ADJUSTING, "a row of trips for each start", [])
    irm: dict[str, Any] = setting(SOLVING, "the settings of IRM and of its formulation", {})
    acceptance: dict[str, Any] = setting(("score", *SOLVING), "the limits of the tests", {})


GROUPS: list[type[SettingsGroup]] = [
    InputSettings,
    ReadingSettings,
    TurnSettings,
    UsageSettings,
    RouteChoiceSettings,
    ObjectiveSettings,
    LimitSettings,
    MethodSettings,
    ForecastSettings,
    OutputSettings,
]


class Settings(
    ConfigSettings,
    OutputSettings,
    ForecastSettings,
    MethodSettings,
    LimitSettings,
    ObjectiveSettings,
    RouteChoiceSettings,
    UsageSettings,
    TurnSettings,
    ReadingSettings,
    InputSettings,
):
    """All that a user can set. Pydantic lists the fields of the last base first."""


def commands_of(name: str) -> list[str]:
    return Settings.model_fields[name].json_schema_extra["commands"]  # type: ignore[index, return-value]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def help_of(name: str) -> str:
    field = Settings.model_fields[name]
    is_shown = field.default not in (None, [], {}) and field.default is not False
    return f"{field.description} (default: {field.default})" if is_shown else str(field.description)
