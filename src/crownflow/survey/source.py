"""What is known about an input file without reading all of it."""

from dataclasses import dataclass, field

from crownflow.geometry.grid import Bounds

HEIGHT_RASTERS = ("chm", "dsm", "dtm")
IMAGES = ("imagery", "spectral")
VECTORS = ("buildings", "roads")
KINDS = ("lidar", *HEIGHT_RASTERS, *IMAGES, *VECTORS)
COLOURS = ("red", "green", "blue", "nir")


@dataclass(frozen=True)
class Header:
    """What a file says of itself, in its own coordinates. Settings play no part, so it can be cached."""

    bounds: tuple[float, float, float, float] | None  # None when the file is empty
    crs: str | None = None
    z_unit: float | None = None
    count: int = 0  # points, pixels or features
    pixel: float = 0.0
    dtype: str = ""
    band_names: list[str] = field(default_factory=list)
    wavelengths: list[float] = field(default_factory=list)  # nanometres
    brightest: float = 0.0
    looks_infrared: bool = False
    looks_grey: bool = False  # though it has colour bands
    levels: list[list[float]] = field(default_factory=list)  # a band's number, median, 90th and 99.9th percentile
    collar: float | None = None  # a value that fills areas without data, though it is not declared as nodata
    notes: list[str] = field(default_factory=list)
    z_disputed: bool = False  # its records state different height units
    strays: int = 0  # points known to lie far outside `bounds`
    geocentric: str | None = None  # the CRS of a cloud's stored x, y and z, which are read as `crs` and a height
    parts: list[tuple[float, float, float, float]] = field(default_factory=list)  # where `bounds` is mostly empty


@dataclass(frozen=True)
class Exposure:
    """How a dark image is brightened."""

    visible: float  # the share of white that becomes full brightness
    infrared: float
    gamma: float


@dataclass(frozen=True)
class Source:
    """An input file with every question settled. Jobs get these and never read a catalogue."""

    path: str
    kind: str
    stamp: str  # size and date, so that any replaced file is noticed, also an older one
    crs: str
    bounds: Bounds  # in the survey's frame
    count: int = 0
    z_unit: float = 1.0
    pixel: float = 0.0  # metres
    bands: dict[str, int] = field(default_factory=dict)  # colour to band number, from 1
    white: float = 1.0  # the value of full brightness
    strays: int = 0  # points known to lie far outside `bounds`
    hole_record: str = ""  # where a job notes damage that it skips; empty: damage stops the job
    collar: float | None = None
    geocentric: str | None = None
    exposure: Exposure | None = None

    @property
    def is_grey(self) -> bool:
        """One band stands for red, green and blue."""
        return "red" in self.bands and self.bands["red"] == self.bands.get("green")


def touching(sources: list[Source], bounds: Bounds, *kinds: str) -> list[Source]:
    return [source for source in sources if source.kind in kinds and source.bounds.overlaps(bounds)]
