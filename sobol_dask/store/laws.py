"""The arrays of a design's joint laws, such as a posterior's rows. Only new samples need them.

No run could give them back, so each file is there twice. Its name is the digest of its content.
"""

from sobol_dask.design import Design
from sobol_dask.design.joint.law import file_name
from sobol_dask.errors import StoreError
from sobol_dask.store.location import Location

FOLDER = "_design/laws"


def write(location: Location, design: Design) -> None:
    for name in design.files:
        for key in _copies(name):
            location.put(key, design.fetch(name))


def read(location: Location, name: str) -> bytes:
    for key in _copies(name):
        if (content := location.get(key)) and file_name(content) == name:
            return content
    raise StoreError(
        f"{FOLDER}/{name} of {location.url} and its spare are both missing or damaged. Restore "
        "them from a copy, or open the study with Study.create and its original inputs."
    )


def check(location: Location, design: Design, *, mend: bool) -> list[tuple[str, str]]:
    """List each damaged file with its problem, and if asked replace it by its twin."""
    found = []
    for name in design.files:
        for key in _copies(name):
            if (content := location.get(key)) is None or file_name(content) != name:
                problem = "is missing" if content is None else "is damaged: it fails its checksum"
                found.append((key, problem))
                if mend:
                    location.put(key, read(location, name))
    return found


def _copies(name: str) -> tuple[str, str]:
    return f"{FOLDER}/{name}", f"{FOLDER}/spare-{name}"
