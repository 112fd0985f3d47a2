"""Fingerprints of a cohort, by which a resumed run and a merge tell that their inputs are the same."""

from mobs_cli.engine.cohort import Cohort
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.runtime.checkpoint import InputStamp, fingerprint
from mobs_cli.runtime.output import input_name


def study_stamps(
    cohort: Cohort, files: CohortFiles, expression: str, genes: InputStamp, values: str
) -> dict[str, InputStamp]:
    """`genes` stands for their names and positions, and `values` is the fingerprint of their expression.

    They are in the order of cause and effect, so that a refusal names the file that was changed: other
    samples make other values, and other values make other expression PCs among the covariates.
    """
    table = input_name(expression)
    return {
        "samples": InputStamp(
            files.name("samples") or files.name("sample_map") or table, fingerprint(cohort.samples)
        ),
        "genes": genes,
        "expression": InputStamp(table, values),
        "covariates": InputStamp(
            files.name("covariates") or table, fingerprint(cohort.covariates, cohort.strata)
        ),
        "size factors": InputStamp(files.name("size_factors") or table, fingerprint(cohort.size_factors)),
        "kinship": InputStamp(
            files.name("kinship") or "--kinship", fingerprint(cohort.kinship and cohort.kinship.matrix)
        ),
    }
