"""Where the measured data live, and `make data`, which fetches them."""

import csv
import os
from pathlib import Path

import pooch

SOURCES = Path(__file__).with_suffix(".csv")
NOTEBOOK = "12_real_experiments.ipynb"
ABSENT = "the measured data are absent (run `make data`, or set CPE_DATA_DIR)"


def folder() -> Path:
    return Path(os.environ.get("CPE_DATA_DIR") or pooch.os_cache("cpe_core")).expanduser()


def sources(table: Path = SOURCES) -> list[dict[str, str]]:
    return list(csv.DictReader(table.read_text().splitlines()))


def present() -> bool:
    return all((folder() / source["file"]).is_file() for source in sources())


def fetch(server: str, table: Path = SOURCES) -> None:
    """Download the files that are missing or damaged, and verify each checksum."""
    for source in sources(table):
        address = "/".join([server, source["repository"], source["commit"], source["path"]])
        target = folder() / source["file"]
        pooch.retrieve(address, f"sha256:{source['sha256']}", target.name, target.parent)


if __name__ == "__main__":
    fetch("https://raw.githubusercontent.com")
    print(f"The measured data are in {folder()}")
