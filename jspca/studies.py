"""The paper's simulation studies, as `jspca study` runs them."""

from jspca._studies.run import StudyResult, load, run

__all__ = ["StudyResult", "load", "run"]
