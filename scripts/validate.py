"""Calibrate every model by simulation, compare every case with its reference, and plant faults to catch.

See docs/validation.md. Exits with 1 if anything is wrong.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import kept
from manual import markdown_table, publish
from validation import LEVEL, faults
from validation.calibrate import Budget, Result, calibrate, study_names, takes_default_priors
from validation.references import compare_cases

PARTS = ("calibration", "references", "faults")


def _cells(result: Result) -> list[str]:
    follow_up = "" if result.follow_up is None else f", then {result.follow_up:.2g}"
    text = f"{result.p_value:.2g}{follow_up}"
    return [str(result.replicates), text if _passes(result) else f"**{text}: fails**"]


def _passes(result: Result) -> bool:
    """A fault shows again in fresh replicates, and more strongly. Chance does not."""
    return result.follow_up is None or result.follow_up > LEVEL


def validate_calibration(given: argparse.Namespace) -> bool:
    passed = True
    for family in given.families or dict(study_names()):
        names = [name for name in study_names() if name[0] == family]
        firm = calibrate(names, Budget(given.replicates, given.seconds), False, given.keep)
        names = list(filter(takes_default_priors, names))
        default = calibrate(names, Budget(given.default_replicates, given.seconds), True, given.keep)
        header = ["Model", "Study", "Quantities", "Firm priors: replicates", "p", "Defaults: replicates", "p"]
        second = {each.study: _cells(each) for each in default}
        rows = [
            [f"`{each.model}`", each.study, each.quantities, *_cells(each), *second.get(each.study, ["", ""])]
            for each in firm
        ]
        publish("validation.md", f"calibration of {family}", markdown_table(header, rows), given.write)
        passed &= all(map(_passes, firm + default))
    return passed


def validate_references(write: bool) -> bool:
    outcomes = compare_cases()
    publish(
        "validation.md", "references", markdown_table(["Case", "Quantities", "Disagreeing"], outcomes), write
    )
    return bool(outcomes) and not any(disagreeing for _, _, disagreeing in outcomes)


def validate_faults(replicates: int, keep: Path | None, write: bool) -> bool:
    threshold = LEVEL / len(study_names())
    p_values = {
        fault: kept.kept(keep, fault.name, partial(faults.p_value_with, fault, replicates))
        for fault in faults.FAULTS
    }
    rows = [(f.name, f.study, f"{p:.2g}", "yes" if p < threshold else "**no**") for f, p in p_values.items()]
    publish(
        "validation.md", "faults", markdown_table(["Fault", "Study", "Adjusted p", "Caught"], rows), write
    )
    return all(p < threshold for p in p_values.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help="modules of scripts/calibrations; all if none")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--replicates", type=int, default=200, help="with firm priors")
    parser.add_argument("--default-replicates", type=int, default=100, help="with the default priors")
    parser.add_argument("--seconds", type=float, default=10, help="of CPU, after which a study ends early")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help=kept.HELP)
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    given = parser.parse_args()
    checks = {
        "calibration": lambda: validate_calibration(given),
        "references": lambda: validate_references(given.write),
        "faults": lambda: validate_faults(given.replicates, given.keep, given.write),
    }
    parts = [given.only] if given.only else ["calibration"] if given.families else PARTS
    outcomes = [checks[part]() for part in parts]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
