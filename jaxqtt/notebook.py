"""Summaries for notebooks."""

from collections.abc import Mapping
from html import escape


def byte_size(count: float) -> str:
    power = min(5, (len(str(int(count))) - 1) // 3)
    return f"{min(count, 10**300) / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def html_summary(title: str, facts: Mapping[str, object]) -> str:
    """A table of two columns. Everything is escaped, since names and values may come from files."""
    texts = {name: f"{value:.4g}" if isinstance(value, float) else str(value) for name, value in facts.items()}
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(str(name))}</th><td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in texts.items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{rows}</table>'
