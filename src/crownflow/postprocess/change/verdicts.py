"""What the other survey shows at a tree's place."""

from enum import IntEnum


class Verdict(IntEnum):
    UNSEEN = 0  # it has no data there
    STANDING = 1
    ABSENT = 2
    TOO_FEW_RETURNS = 3
    UNDER_ANOTHER = 4
    UNCLEAR_IMAGE = 5


REASONS = {  # for which a tree is `unsure`
    Verdict.UNSEEN: "only one survey covers it",
    Verdict.TOO_FEW_RETURNS: "too few returns to tell",
    Verdict.UNDER_ANOTHER: "under a taller crown in the other survey",
    Verdict.UNCLEAR_IMAGE: "the imagery does not settle it",
}
