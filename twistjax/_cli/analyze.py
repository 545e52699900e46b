"""`twistjax analyze`."""

import itertools
import json
from pathlib import Path

from twistjax._cli import figures
from twistjax._cli.analysis import STEPS, analyse
from twistjax._cli.inputs import read_vehicle
from twistjax._cli.outputs import note, print_table, spare_input
from twistjax._cli.report import report
from twistjax._cli.summary import results_table, sensitivities_table, summarise, verdict
from twistjax._files.atomic import atomic_folder
from twistjax._files.results import save

_FIGURES = {
    "speed_map": (
        figures.speed_map,
        "The mean speed of straight running, and where the vehicle runs straight, is bistable or circles.",
    ),
    "speed_vs_delta": (figures.speed_against_delta, "The mean speed against the rotor's position, at this frequency."),
    "diagram": (
        lambda found: figures.diagram(found.diagram),
        "Straight running (blue) and circling (orange) against the frequency.",
    ),
    "time_histories": (figures.time_histories, "The first 60 periods after a start from rest."),
    "orbit": (
        lambda found: figures.motion(found.path),
        "One period of straight running: path, torque, power and tyre forces.",
    ),
    "sensitivities": (
        figures.sensitivities,
        "How the speed, the power and the two boundary frequencies respond to each parameter.",
    ),
}


def run(file: Path | None, out: Path, overrides: list[str] | None) -> None:
    vehicle, count = read_vehicle(file, overrides), itertools.count(1)
    announce = lambda step: note(f"[{next(count)}/{STEPS}] {step}")
    with atomic_folder(out) as drafts:
        analysis = analyse(vehicle, announce)
        announce("figures and report")
        summary = summarise(analysis)
        (drafts / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        results = {
            "sweep": analysis.map,
            "diagram": analysis.diagram,
            "curves": list(analysis.curves.values()),
            "path": analysis.path,
        }
        for name, result in results.items():
            save(result, drafts / f"{name}.nc")
        for name, (draw, _) in _FIGURES.items():
            figures.write(draw(analysis), drafts / f"{name}.png")
        source = ", with ".join(
            [file.name if file else "the paper's Table 1", *[", ".join(overrides or ())] * bool(overrides)]
        )
        page = report(summary, source, {drafts / f"{name}.png": caption for name, (_, caption) in _FIGURES.items()})
        (drafts / "report.html").write_text(page, encoding="utf-8", errors="replace")
        for draft in drafts.iterdir():
            spare_input(out / draft.name, file)

    print("\n".join([*verdict(summary), *summary["notes"], ""]))
    print_table(results_table(summary))
    print("\nPer cent change for one per cent more:")
    print_table(sensitivities_table(summary))
    print(f"\nWrote {out / 'report.html'}, with summary.json, the data and the figures beside it.")
