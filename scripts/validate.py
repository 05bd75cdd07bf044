"""Calibrate every model by simulation, compare every case with its reference, and plant faults to catch.

See docs/validation.md. Exits with 1 if anything is wrong.
"""

import argparse
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from manual import markdown_table, publish
from validation import LEVEL, faults
from validation.calibrate import Result, calibrate, study_names
from validation.references import compare_cases

PARTS = ("calibration", "references", "faults")


def _row(result: Result, replicates: int) -> list[object]:
    follow_up = "" if result.follow_up is None else f"{result.follow_up:.2g}"
    figures = [replicates, result.quantities, f"{result.p_value:.2g}", follow_up]
    return [f"`{result.model}`", result.study, *figures, "yes" if _passes(result) else "**no**"]


def _passes(result: Result) -> bool:
    """A fault shows again in fresh replicates, and more strongly. Chance does not."""
    return result.follow_up is None or result.follow_up > LEVEL


def validate_calibration(families: list[str], replicates: int, default_priors: bool, write: bool) -> bool:
    passed, header = True, ["Model", "Study", "Replicates", "Quantities", "Adjusted p", "Follow-up", "Passes"]
    for family in families or dict(study_names()):
        results = calibrate([name for name in study_names() if name[0] == family], replicates, default_priors)
        place = (
            f"calibration of {family}, with default priors" if default_priors else f"calibration of {family}"
        )
        publish(
            "validation.md",
            place,
            markdown_table(header, [_row(each, replicates) for each in results]),
            write,
        )
        passed &= all(map(_passes, results))
    return passed


def validate_references(write: bool) -> bool:
    outcomes = compare_cases()
    publish(
        "validation.md", "references", markdown_table(["Case", "Quantities", "Disagreeing"], outcomes), write
    )
    return bool(outcomes) and not any(disagreeing for _, _, disagreeing in outcomes)


def validate_faults(replicates: int, write: bool) -> bool:
    threshold = LEVEL / len(study_names())
    p_values = {fault: faults.p_value_with(fault, replicates) for fault in faults.FAULTS}
    rows = [(f.name, f.study, f"{p:.2g}", "yes" if p < threshold else "**no**") for f, p in p_values.items()]
    publish(
        "validation.md", "faults", markdown_table(["Fault", "Study", "Adjusted p", "Caught"], rows), write
    )
    return all(p < threshold for p in p_values.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help="modules of scripts/calibrations; all if none")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument(
        "--default-priors", action="store_true", help="calibrate with these, not with firm ones"
    )
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    given = parser.parse_args()
    checks = {
        "calibration": lambda: validate_calibration(
            given.families, given.replicates, given.default_priors, given.write
        ),
        "references": lambda: validate_references(given.write),
        "faults": lambda: validate_faults(given.replicates, given.write),
    }
    parts = [given.only] if given.only else ["calibration"] if given.families else PARTS
    outcomes = [checks[part]() for part in parts]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
