"""The keys that stores are made of. No other key is ever deleted, wherever it lies."""

import re

VECTORS = (
    "x",
    "row_duals",
    "prices",
    "shared",
    "certificate",
    "auxiliary_x",
    "auxiliary_duals",
    "block_starts",
    "history",
    "reduced_costs",
)
NAMES = ("column_names", "row_names")

_ID = "[0-9a-f]{8}"
GENERATION = re.compile(f"data-{_ID}")
SAVE = re.compile(rf"save-(\d{{8}})-{_ID}")
DRAFT = re.compile(rf"(zarr\.json\.|probe-){_ID}\.partial")

_GROUP = r"zarr\.json"
_ARRAY = rf"({_GROUP}|c/\d+)"
_BUNDLE = f"({_GROUP}|(float64|int32|int64|uint8)/{_ARRAY})"
_VECTOR = f"({'|'.join(VECTORS + NAMES)})/{_ARRAY}"
_PAGE = rf"({'|'.join(NAMES)})-\d+"
_FILES = (
    _GROUP,
    _VECTOR,
    f"{GENERATION.pattern}/({_GROUP}|{_VECTOR}|(root|part-[0-9a-f]{{12}}|tile-[0-9a-f]{{32}}|{_PAGE})/{_BUNDLE})",
    rf"{SAVE.pattern}/({_GROUP}|(client|part-\d+)/{_BUNDLE})",
    rf"probe-{_ID}\.partial/(call|[0-9a-f]{{32}})",
)
_OURS = re.compile(rf"({'|'.join(_FILES)})(\.{_ID}\.partial)?")
# What operating systems, file servers and notebooks leave in a folder that its owner sees as empty.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|\.Trash.*|\.fseventsd|\.Spotlight-V100|\.TemporaryItems|Thumbs\.db|desktop\.ini"
    r"|\$RECYCLE\.BIN|System Volume Information|lost\+found|\.nfs[0-9a-f]+|\.snapshots?|\.directory"
    r"|\.ipynb_checkpoints|\.gitkeep|\.keep",
    re.IGNORECASE,
)


def is_ours(key: str) -> bool:
    return bool(_OURS.fullmatch(key))


def is_clutter(name: str) -> bool:
    return bool(_CLUTTER.fullmatch(name) or DRAFT.fullmatch(name))
