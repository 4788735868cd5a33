"""The paper's simulation studies."""

from jspca._studies import contours, efficiency, margins, sensitivity

STUDIES = {
    "contours": contours.STUDY,
    "threshold": margins.THRESHOLD,
    "efficiency": efficiency.STUDY,
    "second-component": margins.SECOND_COMPONENT,
    "sensitivity": sensitivity.STUDY,
}
