"""The progress bar."""

from typing import Any

from tqdm import tqdm

from irmjax.cli.session import Session


def progress_bar(session: Session, total: int, unit: str, doing: str = "compiling") -> Any:
    """`total` is a limit, which most runs end well short of, so no time is forecast."""
    layout = "{desc} |{bar:20}| " + f"{{n}}/{{total}} {unit}".strip() + " [{elapsed}{postfix}]"
    hidden = session.settings.quiet or not session.leads
    return tqdm(
        total=total,
        desc=doing,
        bar_format=layout,
        disable=hidden,
        mininterval=0.5,
        miniters=0,
    )


def show(bar: Any, doing: str, done: int, detail: str) -> None:
    bar.set_description_str(doing, refresh=False)
    bar.set_postfix_str(detail, refresh=False)
    bar.update(done - bar.n)
