"""The tags of the text formats for pose graphs: those that are read, and those that are only recognised."""

import re
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    POSE = auto()
    LANDMARK = auto()
    EDGE = auto()
    SIGHTING = auto()


class Noise(Enum):
    """What follows a measurement."""

    NONE = auto()
    INFORMATION = auto()  # its upper triangle by rows
    COVARIANCE = auto()  # the same
    TORO = auto()  # the information's entries xx xy yy θθ xθ yθ
    DEVIATIONS = auto()


class Tag(NamedTuple):
    format: str
    role: Role
    dimension: int
    values: int  # the numbers of the vertex or the measurement
    noise: Noise = Noise.NONE
    entries: int = 0  # the numbers of the noise

    @property
    def ids(self) -> int:
        return 1 if self.noise is Noise.NONE else 2


TAGS = {
    "VERTEX_SE2": Tag("g2o", Role.POSE, 2, 3),
    "EDGE_SE2": Tag("g2o", Role.EDGE, 2, 3, Noise.INFORMATION, 6),
    "VERTEX_SE3:QUAT": Tag("g2o", Role.POSE, 3, 7),
    "EDGE_SE3:QUAT": Tag("g2o", Role.EDGE, 3, 7, Noise.INFORMATION, 21),
    "VERTEX_XY": Tag("g2o", Role.LANDMARK, 2, 2),
    "EDGE_SE2_XY": Tag("g2o", Role.SIGHTING, 2, 2, Noise.INFORMATION, 3),
    **dict.fromkeys(("VERTEX2", "VERTEX"), Tag("TORO", Role.POSE, 2, 3)),
    **dict.fromkeys(("EDGE2", "EDGE"), Tag("TORO", Role.EDGE, 2, 3, Noise.TORO, 6)),
    "VERTEX3": Tag("TORO", Role.POSE, 3, 6),
    "EDGE3": Tag("TORO", Role.EDGE, 3, 6, Noise.INFORMATION, 21),
    "ODOMETRY": Tag("GTSAM", Role.EDGE, 2, 3, Noise.COVARIANCE, 6),
    "LANDMARK": Tag("GTSAM", Role.SIGHTING, 2, 2, Noise.COVARIANCE, 3),
    "LANDMARK2": Tag("GTSAM", Role.SIGHTING, 2, 2, Noise.INFORMATION, 3),
    "BR": Tag("GTSAM", Role.SIGHTING, 2, 2, Noise.DEVIATIONS, 2),
}

PYFG = "the PyFG format"
# Each pattern meets the start of a line in capitals. The first that matches names the format.
_UNREAD = {
    r"EDGE_RANGE |(VERTEX|EDGE)_\S+ (\S+ )?[A-Z]\d+ ": PYFG,
    r"\S*(SWITCH|MAXMIX)": "Vertigo's extension of the g2o format",
    r"(VERTEX|EDGE)_\S*XYZ|PARAMS_SE3OFFSET ": "the g2o format's 3-D landmarks",
    r"(VERTEX|EDGE|PARAMS)_[\w:]+ ": "a part of the g2o format",
    r"(POINT3|\w+_STEREO|CONSTRAINT2|(POSE3D|EDGE3)_(INIT|TRUE)|SOLVE) ": "the iSAM format",
    r"\d+ \d+ \d+ $": "the BAL format (try bundle-adjustment, or read_bal)",
}


def unread_format(words: list[str]) -> str | None:
    """The name of the format to which a line that cannot be read belongs."""
    start = " ".join(word[:40] for word in words[:4]).upper() + " "
    return next((name for pattern, name in _UNREAD.items() if re.match(pattern, start)), None)
