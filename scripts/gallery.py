"""Run the cases, and rewrite docs/gallery.md and its pictures.

A case NAME.py draws results/NAME.png, and its docstring opens with the caption. A case that needs
public data finds it in the folder FVKIT_PUBLIC_DATA, and keeps its old picture if that is unset.
"""

import argparse
import ast
import io
import os
import subprocess
import sys
from pathlib import Path

from PIL import Image, ImageChops

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs/pictures"
MOST_BYTES = 25_000
WIDTHS = (720, 640, 560, 480)

DRAWN_AS = {"aquifer": "plume"}
DATA = {
    "freyberg": "freyberg",
    "merewether": "merewether",
    "monai_valley": "monai",
    "spe10_waterflood": "spe10",
}
IN_README = {"aquifer"}  # stored as PNG, which every viewer of the README shows

# A case goes under the first heading whose models it uses.
SECTIONS = {
    "Groundwater and transport": ("Aquifer", "Darcy", "Diffusion", "Transport"),
    "Your own equations": ("System",),
    "Two-phase flow": ("TwoPhase",),
    "Shallow water": ("ShallowWater",),
    "Hyperbolic systems": ("HyperbolicSystem",),
    "Scalar conservation laws": ("ConservationLaw",),
    "Transport-collapse": ("TransportCollapse",),
    "Long waves by characteristics": ("Massau", "Characteristics2D"),
}
# Cases that use another model, or none, for comparison.
FILED_BY_PREFIX = {
    "collapse_": "Transport-collapse",
    "kravtchenko_": "Long waves by characteristics",
}

INTRODUCTION = """\
# Gallery

Each picture comes from a script in `cases/`. Run one with `scripts/run cases/NAME.py`, and it
draws into `results/`. `scripts/gallery` runs them all and rewrites this page.
"""


def section(case: Path) -> str:
    for prefix, heading in FILED_BY_PREFIX.items():
        if case.stem.startswith(prefix):
            return heading
    source = case.read_text(encoding="utf-8")
    for heading, models in SECTIONS.items():
        if any(f"fv.{model}(" in source for model in models):
            return heading
    return "Other cases"


def caption(case: Path) -> str:
    docstring = ast.get_docstring(ast.parse(case.read_text(encoding="utf-8"))) or case.stem
    return docstring.split("\n\n")[0]


def stored(case: Path) -> Path:
    return PICTURES / (case.stem + (".png" if case.stem in IN_README else ".webp"))


def draw(case: Path, reuse: bool) -> Path | None:
    """Run a case and return its picture, or None if its data is not at hand."""
    picture = ROOT / "results" / f"{DRAWN_AS.get(case.stem, case.stem)}.png"
    if reuse and picture.exists():
        return picture
    command = [sys.executable, case]
    if case.stem in DATA:
        if not (data := os.environ.get("FVKIT_PUBLIC_DATA")):
            return None
        command.append(Path(data).resolve() / DATA[case.stem])
    picture.unlink(missing_ok=True)
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if run.returncode or not picture.exists():
        sys.exit(f"{run.stderr}{case.name} failed to draw {picture.relative_to(ROOT)}.")
    return picture


def shrink(picture: Path, suffix: str) -> bytes:
    """Crop the white margin, and encode at the greatest width that fits in MOST_BYTES."""
    with Image.open(picture) as file:
        whole = file.convert("RGB")
    whole = whole.crop(ImageChops.invert(whole).getbbox())
    for width in WIDTHS:
        image, encoded = whole.copy(), io.BytesIO()
        image.thumbnail((width, width), Image.Resampling.LANCZOS)
        if suffix == ".png":
            image.quantize(256, Image.Quantize.FASTOCTREE).save(encoded, "PNG", optimize=True)
        else:
            image.save(encoded, "WEBP", quality=70, method=6)
        if encoded.tell() <= MOST_BYTES:
            return encoded.getvalue()
    sys.exit(f"{picture.name} takes more than {MOST_BYTES} bytes at a width of {WIDTHS[-1]}.")


def page(cases: list[Path]) -> str:
    parts = [INTRODUCTION]
    for heading in (*SECTIONS, "Other cases"):
        if members := [case for case in cases if section(case) == heading]:
            parts.append(f"## {heading}\n")
        for case in members:
            needs = "\nIt takes a folder of public data." if case.stem in DATA else ""
            parts.append(f"`cases/{case.name}`. {caption(case)}{needs}\n")
            parts.append(f"![{case.stem.replace('_', ' ')}](pictures/{stored(case).name})\n")
    return "\n".join(parts)


def main() -> None:
    cases = {case.stem: case for case in sorted((ROOT / "cases").glob("*.py"))}
    parser = argparse.ArgumentParser(prog="scripts/gallery", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="redraw only these cases")
    parser.add_argument("--reuse", action="store_true", help="take pictures already in results/")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(cases)):
        parser.error(f"no such case: {', '.join(unknown)}")

    PICTURES.mkdir(exist_ok=True)
    for name in options.names or cases:
        target = stored(cases[name])
        if picture := draw(cases[name], options.reuse):
            size = target.write_bytes(shrink(picture, target.suffix))
            print(f"{target.name}: {size / 1000:.0f} kB", flush=True)
        else:
            print(f"{target.name}: not redrawn, because FVKIT_PUBLIC_DATA is not set")
    shown = [case for case in cases.values() if stored(case).exists()]
    (ROOT / "docs/gallery.md").write_text(page(shown), encoding="utf-8")


if __name__ == "__main__":
    main()
