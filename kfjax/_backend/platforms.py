"""All that differs between a CPU and an accelerator. The equations are the same on both."""

from typing import NamedTuple


class Setting(NamedTuple):
    """What a function is traced for. That is known only once the whole program is compiled."""

    is_cpu: bool = True
    is_differentiated: bool = False

    @property
    def fast(self) -> bool:
        """May a step branch to skip work? An accelerator would wait for the host at each branch."""
        return self.is_cpu and not self.is_differentiated

    @property
    def one_by_one(self) -> bool:
        """Do members that share nothing take turns, so as to stay in the cache, or go abreast?"""
        return self.is_cpu
