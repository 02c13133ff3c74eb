"""Splits the release's rustdoc JSON of the harness by where each item lives today.

cargo-semver-checks does not follow a re-export into another crate, and calls such an item missing.
So each item that the harness re-exports is compared with its new home instead. One that it no
longer exports stays with the harness, and is reported there.
"""

import json
import sys
from pathlib import Path
from typing import Any

HARNESS = "winunwind_harness"
NEW_HOMES = ("winunwind_judge", "winunwind_checker")


def root_of(crate: dict[str, Any]) -> dict[str, Any]:
    root: dict[str, Any] = crate["index"][str(crate["root"])]
    return root


def exports_of(crate: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """The root module's `pub use` items, by their ids."""
    members = root_of(crate)["inner"]["module"]["items"]
    items = (crate["index"][str(member)] for member in members)
    public = (item for item in items if item["visibility"] == "public")
    return {item["id"]: item["inner"]["use"] for item in public if "use" in item["inner"]}


def main(release: Path, current: Path) -> None:
    today = exports_of(json.loads((current / f"{HARNESS}.json").read_text()))
    homes = {export["name"]: export["source"].split("::")[0] for export in today.values()}
    moved = {name: home for name, home in homes.items() if home in NEW_HOMES}
    text = (release / f"{HARNESS}.json").read_text()
    for home in (HARNESS, *NEW_HOMES):
        crate = json.loads(text)
        exports = exports_of(crate).items()
        others = {key for key, export in exports if moved.get(export["name"], HARNESS) != home}
        root = root_of(crate)
        module = root["inner"]["module"]
        module["items"] = [member for member in module["items"] if member not in others]
        root["name"] = home
        (release / f"{home}.json").write_text(json.dumps(crate))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
