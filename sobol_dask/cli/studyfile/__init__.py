"""Study files: TOML that says what the calls to `Study` would say."""

from sobol_dask.cli.studyfile.study_file import StudyFile

__all__ = ["StudyFile"]
