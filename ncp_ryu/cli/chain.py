"""`ncp chain`: the life of a chain, over the northbound socket."""

from __future__ import annotations

from typing import Any

import click

from ncp_ryu import Client, NcpError
from ncp_ryu.cli import request
from ncp_ryu.cli.output import (
    cell,
    chain_text,
    echo_json,
    functions_text,
    json_option,
    moves_text,
    printable,
    table,
)


@click.group("chain")
def command() -> None:
    """Create, inspect, change and delete chains.

    \b
    Example:
      ncp chain create web.yaml && ncp chain show web
    """


@command.command()
@request.options
@json_option
def create(as_json: bool, **given: Any) -> None:
    """Place a chain, and wait until it carries traffic.

    The request is a YAML or JSON file (- for standard input), or a name and flags.

    \b
    Examples:
      ncp chain create web.yaml
      ncp chain create web --source 10.0.0.1 --destination 10.0.0.2 --bandwidth 10 \\
        --protocol tcp --destination-port 80 --function monitor \\
        --function 'firewall:2:{rules: [{action: drop, source_port: 1-1023}]}'
    """
    _submit("chain.create", given, as_json)


@command.command()
@request.options
@json_option
def plan(as_json: bool, **given: Any) -> None:
    """Show where a chain would go, and change nothing.

    \b
    Example:
      ncp chain plan web.yaml
    """
    _submit("chain.plan", given, as_json)


@command.command()
@request.options
@json_option
def update(as_json: bool, **given: Any) -> None:
    """Replace a chain's whole request. If that is refused, the old chain stands.

    \b
    Example:
      ncp chain update web.yaml
    """
    _submit("chain.update", given, as_json)


@command.command()
@click.argument("file")
@click.option("--dry-run", is_flag=True, help="Show the difference, and change nothing.")
@json_option
def apply(file: str, dry_run: bool, as_json: bool) -> None:
    """Create, update and delete chains until they match a file.

    FILE is YAML or JSON (- for standard input): a list of requests, or `chains:` with one.
    Every chain that it does not name is deleted.

    \b
    Examples:
      ncp chain apply chains.yaml --dry-run
      ncp chain apply chains.yaml
    """
    from ncp_ryu.cli.apply import apply  # needs pydantic, which is slow to import

    apply(file, dry_run, as_json)


@command.command("list")
@json_option
def list_chains(as_json: bool) -> None:
    """List the chains, with the host of each function.

    \b
    Example:
      ncp chain list --json | jq -r '.[].name'
    """
    with Client() as client:
        chains = client.chains()
    if as_json:
        echo_json(chains)
        return
    rows = [
        (
            chain["name"],
            chain["state"],
            *(chain["request"][key] for key in ("source", "destination", "bandwidth")),
            functions_text(chain),
            "on a detour" if chain.get("on_detour") else "yes" if chain.get("protected") else "no",
        )
        for chain in chains
    ]
    headers = ["NAME", "STATE", "SOURCE", "DESTINATION", "Mb/s", "FUNCTIONS"]
    if any("protected" in chain for chain in chains):  # an older controller does not say
        headers.append("PROTECTED")
    click.echo(table(headers, rows) if rows else "No chains.")


@command.command()
@click.argument("name")
@json_option
def show(name: str, as_json: bool) -> None:
    """Show a chain's placement and its counters.

    \b
    Example:
      ncp chain show web
    """
    with Client() as client:
        chain = client.get(name)
        try:
            stats = client.stats(name)
        except NcpError as error:
            stats = None
            click.echo(f"Warning: no counters: {cell(error)}", err=True)
    if as_json:
        echo_json({**chain, "stats": stats})
        return
    click.echo(chain_text(chain))
    if stats:
        counted = [("whole chain", stats)]
        counted += [(f"{n} {each['type']}", each) for n, each in enumerate(stats["functions"], 1)]
        if stats.get("guarded"):
            counted.append(("its guards", {"dropped": stats["guarded"]}))
        keys = ["host", "packets", "bytes", "dropped"]
        keys += ["cpu_seconds", "throttled_seconds"] * any("cpu_seconds" in c for _, c in counted)
        rows = [(title, *map(counters.get, keys)) for title, counters in counted]
        click.echo("\n" + table(["COUNTERS", *map(str.upper, keys)], rows))


@command.command()
@click.argument("name")
@json_option
def delete(name: str, as_json: bool) -> None:
    """Remove a chain, and free what it held.

    \b
    Example:
      ncp chain delete web
    """
    with Client() as client:
        chain = client.delete(name)
    if as_json:
        echo_json(chain)
    else:
        click.echo(f"{cell(chain['name'])}: deleted")


@command.command()
@click.argument("name")
@click.option("--protocol", help="Of the probe.  [default: the chain's, or udp]")
@click.option("--source-port", metavar="PORT", help="Of the probe.")
@click.option("--destination-port", metavar="PORT", help="Of the probe.")
@click.option("--dscp", type=int, help="Of the probe.")
@json_option
def trace(name: str, as_json: bool, **match: object) -> None:
    """Send a probe into a chain, and show where it was seen. Exits with 1 if it stopped.

    \b
    Examples:
      ncp chain trace web
      ncp chain trace web --protocol tcp --destination-port 22
    """
    with Client() as client:
        result = client.trace(name, match)
    if as_json:
        echo_json(result)
    else:
        if result["probe"]:
            click.echo("Probe: " + " ".join(f"{k}={v}" for k, v in result["probe"].items()) + "\n")
        rows = [
            (
                number,
                hop["switch"],
                "by a detour" if "detour" in hop else f"from port {hop['in_port']}",
            )
            if "switch" in hop
            else (number, hop["function"], f"function {hop['position']}, on {hop['host']}")
            for number, hop in enumerate(result["hops"], 1)
        ]
        if rows:
            click.echo(table(["HOP", "SEEN AT", ""], rows) + "\n")
        verdict = "it crossed the whole chain, and left for the destination"
        click.echo(f"{'OK' if result['ok'] else 'Stopped'}: {cell(result['reason'] or verdict)}.")
    click.get_current_context().exit(not result["ok"])


@command.command()
@click.argument("name")
@click.argument("position", type=click.IntRange(1))
@json_option
def log(name: str, position: int, as_json: bool) -> None:
    """Print the log of a chain's function. The first is at POSITION 1.

    \b
    Example:
      ncp chain log web 2
    """
    with Client() as client:
        result = client.call("chain.log", {"name": name, "function": position})
    if as_json:
        echo_json(result)
    else:
        for line in result["log"].splitlines():
            click.echo(printable(line.expandtabs()))


def _submit(method: str, given: dict[str, Any], as_json: bool) -> None:
    params = request.build(**given)
    with Client() as client:
        chain = client.call(method, params)
    if as_json:
        echo_json(chain)
        return
    click.echo(chain_text(chain))
    if chain.get("moves"):
        click.echo("\n" + moves_text(chain["moves"], planned=method == "chain.plan"))
