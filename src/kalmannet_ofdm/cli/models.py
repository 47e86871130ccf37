"""`train`, `export` and `list`."""

from collections.abc import Sequence
from typing import Any

import click

from kalmannet_ofdm.cli import options


@click.command()
@click.argument("config")
@click.argument("changes", nargs=-1, metavar="[KEY=VALUE]...")
@click.option(
    "--out", default="runs/latest", metavar="DIR", help="For best.ckpt, last.ckpt and TensorBoard's log."
)
@options.modulation
@options.layout
@options.overrides
@options.plugins
def train(
    config: str,
    changes: Sequence[str],
    out: str,
    modulation: str | None,
    layout: Any,
    assignments: Sequence[str],
) -> None:
    """Train a learned receiver or predictor, or resume from DIR/last.ckpt.

    CONFIG is a shipped config or a YAML file. Any key can be changed, as in steps=500 or
    scenario.grid.num_rx=4. CONFIG may also be a file of received frames, as `receive` reads: then
    auto is fine-tuned on them.
    """
    from kalmannet_ofdm._base.ranks import is_first_rank
    from kalmannet_ofdm.io.config import parse_overrides
    from kalmannet_ofdm.training.run import train as run

    given: dict[str, Any] = {"scenario.grid.modulation": modulation} if modulation else {}
    if stated := layout.model_dump(exclude_defaults=True):
        given["layout"] = stated
    best = run(config, out, {**given, **parse_overrides([*assignments, *changes])})
    if is_first_rank():
        click.echo(f"The best checkpoint is {best}")


@click.command()
@click.argument("name")
@click.option("--scenario", help="Gives the grid and the prior.  [default: a checkpoint's own, else winner]")
@click.option(
    "--format",
    "form",
    type=click.Choice(["torchscript", "pt2", "onnx", "aoti"], case_sensitive=False),
    help="pt2 is torch.export's, and aoti AOTInductor's. "
    "[default: by the suffix .onnx or .pt2, else torchscript]",
)
@click.option(
    "--inputs",
    metavar="NAMES",
    help="What a pt2 program takes, of y,noise_var,pilots.  [default: y,noise_var]",
)
@click.option("--blocks", is_flag=True, help="Decode too, and return the LDPC code's transport blocks.")
@click.option("--continuous", is_flag=True, help="Also take and return a state, carried from frame to frame.")
@click.option(
    "--lag", type=int, metavar="N", help="Take a state and one block; return the block N calls back."
)
@click.option("--out", required=True, metavar="FILE")
@options.overrides
@options.plugins
def export(
    name: str,
    scenario: str | None,
    form: str | None,
    inputs: str | None,
    blocks: bool,
    continuous: bool,
    lag: int | None,
    out: str,
    assignments: Sequence[str],
) -> None:
    """Write a receiver as a file that runs without this package.

    NAME is a receiver or a checkpoint file. The result is called as module(y, noise_var). It is then run
    beside the receiver, and its error and times are printed.
    """
    from kalmannet_ofdm.export.files import export_blocks, export_receiver, format_of
    from kalmannet_ofdm.export.real_pairs import INPUTS
    from kalmannet_ofdm.export.trial import try_export
    from kalmannet_ofdm.io.files import check_not_input, output_file
    from kalmannet_ofdm.phy.fec.codecs import LdpcCodec
    from kalmannet_ofdm.receivers.blocks import BlockReceiver
    from kalmannet_ofdm.receivers.continuous import ContinuousReceiver
    from kalmannet_ofdm.receivers.loading import checkpoint_of, load_receiver
    from kalmannet_ofdm.receivers.stream import StreamingReceiver

    if blocks + continuous + (lag is not None) > 1:
        raise click.UsageError("--blocks, --continuous and --lag do not go together")
    if blocks and inputs:
        raise click.UsageError("--blocks and --inputs do not go together")
    form, file = format_of(out, form), output_file(out)
    # Options may follow a checkpoint's name.
    check_not_input(file, name, name.rpartition(":")[0], scenario or "")
    names = None if inputs is None else [part.strip() for part in inputs.split(",")]
    own = scenario is None and not assignments and checkpoint_of(name, None) is not None
    chosen = None if own else options.to_scenario(scenario or "winner", assignments)
    receiver = load_receiver(name, chosen)
    if blocks:
        coding = None if chosen is None else chosen.coding
        decoder = LdpcCodec(receiver.grid, coding) if coding and coding.code == "ldpc" else None
        module: Any = BlockReceiver(receiver, decoder)
        export_blocks(module, file, form)
    else:
        module = ContinuousReceiver(receiver) if continuous else receiver
        module = module if lag is None else StreamingReceiver(receiver, lag)
        export_receiver(module, file, form, inputs=names)
    click.echo(f"Wrote {out}")
    trial = try_export(module, file, form, names or (INPUTS if blocks or form == "aoti" else INPUTS[:2]))
    click.echo(
        f"As {form} it takes {file.stat().st_size / 1e6:.1f} MB, loads in {trial.load:.2f} s, "
        f"and differs from the receiver by {trial.error:.0e}.\nOne frame takes "
        f"{1e3 * trial.first_call:.1f} ms in the first call, and {1e3 * trial.later_call:.1f} ms later."
    )
    trial.require_agreement()


@click.command("list")
@options.plugins
def list_all() -> None:
    """Show the scenarios, receivers, checkpoints and training configs."""
    from kalmannet_ofdm._base import resources
    from kalmannet_ofdm.io.checkpoint import SHIPPED_PREDICTOR, Checkpoint
    from kalmannet_ofdm.io.config import read_config
    from kalmannet_ofdm.receivers.registry import RECEIVERS

    def described(name: str) -> str:
        # Read and not built, since some presets need an extra.
        folder = resources.SCENARIOS
        return read_config(folder / f"{name}.yaml", folder, "scenario", ()).get("description", "")

    def trained(name: str) -> str:
        if name == SHIPPED_PREDICTOR:
            return "the channel predictor of `predict --predictor learned`"
        saved = Checkpoint.load(resources.CHECKPOINTS / f"{name}.pt")
        return f"{saved.receiver}, {saved.training['steps']} steps on {saved.training['scenario']}"

    sections = {
        "Scenarios": {name: described(name) for name in resources.names(resources.SCENARIOS, ".yaml")},
        "Receivers": {name: entry.summary for name, entry in RECEIVERS.items()},
        "Checkpoints": {name: trained(name) for name in resources.names(resources.CHECKPOINTS, ".pt")},
        "Training configs": dict.fromkeys(resources.names(resources.TRAINING, ".yaml"), ""),
    }
    for title, items in sections.items():
        click.echo("\n".join([title, *(f"  {name:<27}{text}".rstrip() for name, text in items.items()), ""]))
