"""What the report says of where sigma comes from."""

from collections.abc import Mapping
from typing import Any

from surfrec.io.results.summary_text_budget_words import best_remedy, budget_rows
from surfrec.view.web import markup


def budget_section(holder: Mapping[str, Any], title: str = "Where sigma comes from") -> list[str]:
    """`holder` is a summary, or its part on a solid."""
    if not (budget := holder.get("error_budget")):
        return []
    return [
        markup.heading(title),
        markup.text(f"These are the causes of the average sigma. {best_remedy(budget)}"),
        markup.bars(budget_rows(budget)),
    ]
