"""Packs a built program for release, with the licences of all that is linked into it.

`winunwind` becomes an archive and a wheel, and `harness` an archive. Their paths are printed. The
program is packed as it was built, so one script serves every host and every cross-compiler.
"""

import argparse
import base64
import hashlib
import io
import json
import re
import subprocess
import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = {"winunwind": "winunwind-checker", "harness": "winunwind-harness"}
NOTICE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)", re.IGNORECASE)

Files = dict[str, bytes]


@dataclass(frozen=True)
class Crate:
    name: str
    version: str
    licence: str
    description: str
    folder: Path


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.check_output(command, cwd=ROOT, encoding="utf-8")


def linked_crates(package: str, target: str) -> list[Crate]:
    """The package itself, and then each crate that is linked into it."""
    tree = cargo(
        *["tree", "--package", package, "--target", target],
        *["--edges", "normal,no-proc-macro", "--prefix", "none"],
    )
    linked = dict.fromkeys(tuple(line.split()[:2]) for line in tree.splitlines())
    metadata = json.loads(cargo("metadata", "--format-version", "1", "--filter-platform", target))
    known = {
        (it["name"], f"v{it['version']}"): Crate(
            it["name"],
            it["version"],
            it["license"],
            it["description"],
            Path(it["manifest_path"]).parent,
        )
        for it in metadata["packages"]
    }
    return [known[name, version] for name, version in linked]


def notices(own: Crate, others: list[Crate]) -> Files:
    """Our licences, and under third-party/ a list of the crates with the texts that they ship."""
    ours = ["LICENSE-MIT", "LICENSE-APACHE"] + ["LICENSE-GPL"] * ("GPL" in own.licence)
    files = {name: (ROOT / name).read_bytes() for name in ours}
    # The archive of Rust's standard library has no texts; it is offered under our own two.
    lines = ["The Rust standard library: MIT OR Apache-2.0\n"]
    for crate in sorted(others, key=lambda it: (it.name, it.version)):
        if crate.name.startswith("winunwind"):
            continue
        lines.append(f"{crate.name} {crate.version}: {crate.licence}\n")
        # A native library's own licence lies a folder or two down.
        for pattern in ["*", "*/*", "*/*/*"]:
            for path in sorted(crate.folder.glob(pattern)):
                if path.is_file() and NOTICE.match(path.name):
                    name = path.relative_to(crate.folder).as_posix()
                    files[f"third-party/{crate.name}-{crate.version}/{name}"] = path.read_bytes()
    return files | {"third-party/LIST": "".join(lines).encode()}


def manual(folders: list[str]) -> Files:
    paths = [ROOT / "README.md"] + [it for name in folders for it in (ROOT / name).rglob("*")]
    return {it.relative_to(ROOT).as_posix(): it.read_bytes() for it in paths if it.is_file()}


def under(folder: str, files: Files) -> Files:
    return {f"{folder}/{name}": content for name, content in files.items()}


def mode(name: str) -> int:
    return 0o755 if name.rsplit("/", 1)[-1].removesuffix(".exe") in PACKAGES else 0o644


def write_zip(path: Path, files: Files) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system, entry.external_attr = 3, (0o100000 | mode(name)) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def write_tar(path: Path, files: Files) -> None:
    with tarfile.open(path, "w:gz", compresslevel=6) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), mode(name)
            archive.addfile(entry, io.BytesIO(content))


def platform_tag(target: str, program: bytes) -> str:
    machine = target.split("-")[0]
    if "windows" in target:
        return {"x86_64": "win_amd64", "aarch64": "win_arm64"}[machine]
    if target.endswith("-linux-gnu"):
        # The wheel claims the oldest glibc that has every symbol that the program asks for.
        minors = [int(minor) for minor in re.findall(rb"\0GLIBC_2\.(\d+)", program)]
        return f"manylinux_2_{max(17, *minors)}_{machine}"
    raise SystemExit(f"there is no wheel for {target}")


def wheel(own: Crate, tag: str, program: Files, licences: Files) -> Files:
    stem = f"winunwind-{own.version}"
    metadata = [
        "Metadata-Version: 2.4",
        "Name: winunwind",
        f"Version: {own.version}",
        f"Summary: {own.description}",
        f"License-Expression: {own.licence}",
        *(f"License-File: {name}" for name in licences),
    ]
    about = ["Wheel-Version: 1.0", "Generator: pack.py", "Root-Is-Purelib: false", f"Tag: {tag}"]
    files = under(f"{stem}.data/scripts", program) | under(f"{stem}.dist-info/licenses", licences)
    for name, lines in [("METADATA", metadata), ("WHEEL", about)]:
        files[f"{stem}.dist-info/{name}"] = "".join(f"{line}\n" for line in lines).encode()
    record = ""
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
        record += f"{name},sha256={digest.decode()},{len(content)}\n"
    return files | {f"{stem}.dist-info/RECORD": f"{record}{stem}.dist-info/RECORD,,\n".encode()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("target", help="the triple that it was built for")
    parser.add_argument("out", type=Path, help="the folder to write to")
    arguments = parser.parse_args()
    path, target, out = arguments.program, arguments.target, arguments.out

    own, *others = linked_crates(PACKAGES[path.stem], target)
    program, licences = {path.name: path.read_bytes()}, notices(own, others)
    is_harness = path.stem == "harness"
    name = f"winunwind{'-harness' * is_harness}-{own.version}-{target}"
    contents = under(name, program | licences | manual(["docs"] + ["corpus"] * is_harness))
    out.mkdir(parents=True, exist_ok=True)
    write, extension = (write_zip, "zip") if "windows" in target else (write_tar, "tar.gz")
    write(out / f"{name}.{extension}", contents)
    print(out / f"{name}.{extension}")
    if not is_harness:
        tag = f"py3-none-{platform_tag(target, program[path.name])}"
        write_zip(out / f"winunwind-{own.version}-{tag}.whl", wheel(own, tag, program, licences))
        print(out / f"winunwind-{own.version}-{tag}.whl")


if __name__ == "__main__":
    main()
