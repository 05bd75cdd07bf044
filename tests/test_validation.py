"""The validation script is long, so only its wiring is tested here."""

import pytest
from support import ROOT
from validation.calibrate import study_names
from validation.faults import FAULTS, plant


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.family)
def test_each_fault_can_still_be_planted(fault):
    source = (ROOT / fault.file).read_text(encoding="utf-8")
    assert plant(fault, source) != source
    assert (fault.family, fault.study) in study_names()
