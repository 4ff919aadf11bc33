"""`herdsim cases`"""

import click

from hpc.errors import InputError


@click.command()
@click.argument("name", required=False)
def cases(name: str | None) -> None:
    """List the bundled cases, or print the one called NAME.

    \b
    Example:
      herdsim cases herd-patterns > mine.toml
    """
    from hpc.case.bundled import bundled_cases
    from hpc.case.complaints import suggest

    texts = {name: path.read_text("utf-8") for name, path in bundled_cases().items()}
    if name is None:
        width = max(map(len, texts))
        for known, text in texts.items():
            click.echo(f"{known:{width}}  {text.splitlines()[0].lstrip('# ')}")
    elif name in texts:
        click.echo(texts[name], nl=False)
    else:
        raise InputError(f"no bundled case is called {name}. {suggest(name, list(texts), 'cases')}")
