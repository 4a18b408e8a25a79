"""The homolog and the difference from it, as a run's maps show them."""

import attrs

from oe_framework.data.volume import Volume, added


@attrs.frozen(eq=False)
class Structure:
    """The `difference` has every copy of every site at full strength."""

    homolog: Volume
    difference: Volume

    @property
    def whole(self) -> Volume:
        return added(self.homolog, self.difference)
