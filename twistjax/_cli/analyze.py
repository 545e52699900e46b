"""`twistjax analyze`."""

from pathlib import Path

from twistjax._cli.inputs import check_driven, read_vehicle
from twistjax._cli.outputs import check_outputs, print_table
from twistjax._files.atomic import atomic_folder
from twistjax._study.analysis import FILE_NAMES, write_files
from twistjax._study.findings import study
from twistjax._study.summary import results_table, sensitivities_table, summarise


def run(file: Path | None, out: Path, overrides: list[str] | None, model: str | None) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_driven(vehicle)

    source = file.name if file else f"the defaults of {model}" if model else "the paper's Table 1"
    if overrides:
        source += f", with {', '.join(overrides)}"
    kept: list[str] = []
    with atomic_folder(out, "analyze", kept.append) as drafts:
        check_outputs(out, FILE_NAMES, [file])
        findings = study(vehicle)
        write_files(findings, drafts, source)

    print("\n".join([*findings.verdict(), *findings.notes, ""]))
    print_table(results_table(findings))
    print("\nPer cent change for one per cent more:")
    print_table(sensitivities_table(summarise(findings)))
    print(f"\nWrote {out / 'report.html'}, with summary.json, the data and the figures beside it.", *kept, sep="\n")
