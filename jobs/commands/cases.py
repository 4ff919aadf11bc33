"""`herdsim cases`: lists or prints the bundled cases, or the keys that a case may have."""

import click

import hpc
from hpc import InputError


@click.command()
@click.argument("name", required=False)
@click.option("--keys", is_flag=True, help="List the keys of a case instead. NAME is then a model.")
def cases(name: str | None, keys: bool) -> None:
    """List the bundled cases, or print the one called NAME.

    \b
    Example:
      herdsim cases herd-patterns > mine.toml
    """

    if keys:
        click.echo(hpc.case_reference(name), nl=False)
        return
    texts = {name: path.read_text("utf-8") for name, path in hpc.bundled_cases().items()}
    if name is None:
        width = max(map(len, texts))
        for known, text in texts.items():
            click.echo(f"{known:{width}}  {text.splitlines()[0].lstrip('# ')}")
    elif name in texts:
        click.echo(texts[name], nl=False)
    else:
        raise InputError(
            f"no bundled case is called {name}. {hpc.suggest(name, list(texts), 'cases')}"
        )
