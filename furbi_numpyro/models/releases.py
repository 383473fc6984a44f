"""Which release's model a ready fit takes: today's, unless it resumes a run that an earlier release began."""

from enum import IntEnum
from typing import Any

from furbi_numpyro import inputs
from furbi_numpyro.infer.checkpoints import begun_in


class Release(IntEnum):
    """The releases by the version of their checkpoints.

    The first two fix each group's centre at its rows' mean, and give each pattern of holes weights of its own. The
    second infers no bounds, and may bend a column whose classes lie apart. The first pads no rows and spreads no heaps.
    """

    FIRST = 1
    SECOND = 2
    PRESENT = 3

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Release":
        """Returns the release that began the run in the checkpoint among a fit's options, if there is one."""
        return cls(min(begun_in(options.get("checkpoint")), cls.PRESENT))


def warn_of_earlier_model(owner: str, fault: str) -> None:
    """Says what is wrong with the earlier release's model under which a run goes on."""
    inputs.warn(
        f"{owner}: an earlier release began the run in `checkpoint`, so it goes on under that release's model, "
        f"in which {fault}. For today's model, give another path."
    )
