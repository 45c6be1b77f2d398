"""The `[blocks]` table of a protocol file."""

from typing import Literal

from protocols.settings.section import Section


class BlockSettings(Section):
    """How a block's volumes become one result."""

    integration: Literal["output_average", "input_average", "block_vote", "confidence_vote"] = (
        "output_average"
    )
