"""What `receive` and `benchmark` do with 5G NR grants."""

from collections.abc import Sequence
from typing import Any

import click
from click.core import ParameterSource

from kalmannet_ofdm.cli import options
from kalmannet_ofdm.errors import InputError

_WITH_GRANTS = {"file", "grants", "harq", "receiver", "out", "device", "plugins"}
_WITH_GRANTS |= {"variables", "axes", "tone_order", "matlab"}


def grant_options(command: Any) -> Any:
    """Adds --grants and --harq."""
    command = click.option(
        "--harq", metavar="FILE", help="With --grants: the output of the last transmission, to combine with."
    )(command)
    return click.option(
        "--grants", metavar="FILE", help="JSON of 5G NR grants: decode their transport blocks from one slot."
    )(command)


def receive_grants(
    file: str, grants: str | None, harq: str | None, receiver: str, out: str, layout: Any, device: str
) -> None:
    import torch

    from kalmannet_ofdm.evaluation import tables
    from kalmannet_ofdm.evaluation.throughput import KNOWN_CHANNEL, slot_receiver
    from kalmannet_ofdm.io.arrays import check_writable
    from kalmannet_ofdm.io.files import check_not_input, output_file
    from kalmannet_ofdm.io.frames import write_versioned
    from kalmannet_ofdm.nr.files import read_grants

    context = click.get_current_context()
    given = {
        name for name in context.params if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    if grants is None:
        raise InputError("--harq needs --grants")
    for option in context.command.params:
        if option.name in given - _WITH_GRANTS:
            raise InputError(f"{option.opts[0]} does not go with --grants")
    if receiver.strip().lower().split(":")[0] == KNOWN_CHANNEL:
        raise InputError(f"{KNOWN_CHANNEL} is an oracle, and a received slot has no true channel")
    check_writable(out)
    check_not_input(output_file(out), file, grants)
    described, y = (
        read_grants(grants),
        torch.from_numpy(_read_slots(file, layout)).to(options.to_device(device)),
    )
    earlier = None if harq is None else _read_soft_bits(harq, described, layout)
    results = slot_receiver(receiver if "receiver" in given else "auto")(y, described, earlier)

    figures = ("passed", "present", "snr_db", "timing_s", "carrier_offset_hz")
    arrays = {name: torch.stack([getattr(found, name) for found in results], dim=1) for name in figures}
    arrays["rnti"] = torch.tensor([grant.rnti for grant in described])
    for i, found in enumerate(results):
        arrays[f"bits_{i}"] = found.bits
        if not found.passed.all():
            arrays[f"soft_bits_{i}"] = found.soft_bits * ~found.passed.view(-1, 1, 1)
        for name, part in found.control.items():
            arrays.update({f"{name}_{i}": part.bits, f"{name}_passed_{i}": part.passed})
    write_versioned(out, **layout.for_output(**arrays))
    header = [
        "grant",
        "RNTI",
        "resource blocks",
        "bits",
        "sent",
        "passed",
        "SNR dB",
        "timing ns",
        "offset Hz",
    ]
    tables.print_table((header, [_line(i, *both) for i, both in enumerate(zip(described, results))]), [])
    passed = arrays["passed"]
    click.echo(f"Wrote {passed.numel()} transport blocks to {out}; {int(passed.sum())} pass their CRC")


def _line(index: int, grant: Any, found: Any) -> list[str]:
    figures = (found.snr_db, ".1f"), (1e9 * found.timing_s, ".0f"), (found.carrier_offset_hz, ".0f")
    return [
        *map(
            str,
            (index, grant.rnti, f"{grant.first_rb} to {grant.first_rb + grant.rb_count - 1}", grant.tb_bits),
        ),
        *(f"{int(flags.sum())} of {len(flags)}" for flags in (found.present, found.passed)),
        *(
            format(float(x[found.present].mean()), form) if found.present.any() else "–"
            for x, form in figures
        ),
    ]


def _read_slots(path: str, layout: Any) -> Any:
    from kalmannet_ofdm.io.arrays import open_arrays
    from kalmannet_ofdm.io.layout import locate, missing, read_complex

    with open_arrays(path) as file:
        names = locate(file, "y", layout, only_candidate=True)
        if names is None:
            raise missing(file, "y")
        shape = file.entries[names[0]].shape
        has_pairs = len(names) == 1 and shape[-1:] == (2,) and not layout.matlab
        # With fewer than four axes, it is the frame's that is left out, and then the antenna's.
        count = 4 if "y" in layout.axes else len(shape) - has_pairs
        sizes = {
            "frame": None if count > 3 else 1,
            "rx": None if count > 3 or (count == 3 and shape[0] > 1) else 1,
            "symbol": None,
            "tone": None,
        }
        return read_complex(file, names, "y", sizes, layout).astype("complex64")


def _read_soft_bits(path: str, grants: Sequence[Any], layout: Any) -> list[Any]:
    """Each grant's soft bits, from the earlier result's grant with its RNTI, if that one failed."""
    from kalmannet_ofdm.io.arrays import open_arrays
    from kalmannet_ofdm.io.frames import check_version

    with open_arrays(path) as file:
        check_version(file)
        if "rnti" not in file.entries:
            raise InputError(f"{path}: is no output of receive --grants")
        earlier, ours = file.read("rnti").ravel().tolist(), [grant.rnti for grant in grants]
        if any(rnti in earlier and earlier.count(rnti) + ours.count(rnti) > 2 for rnti in ours):
            raise InputError("--harq matches grants by their rnti, and two have the same")
        names = [f"soft_bits_{earlier.index(rnti)}" if rnti in earlier else "" for rnti in ours]
        found = [file.read(name) if name in file.entries else None for name in names]
    return [x.T if layout.matlab and x is not None else x for x in found]


def benchmark_harq(
    scenario: Any,
    names: Sequence[str] | None,
    snr: str | None,
    out: str,
    device: str,
    settings: dict[str, Any],
) -> None:
    from kalmannet_ofdm.evaluation.throughput import benchmark_throughput
    from kalmannet_ofdm.evaluation.throughput_report import FILES, write_throughput_report
    from kalmannet_ofdm.io.files import output_folder

    folder, chosen = (
        output_folder(out, *FILES),
        {key: settings[key] for key in ("frames", "seed", "batch_size")},
    )
    with options.progress_bar(scenario.name) as progress:
        results = benchmark_throughput(
            scenario, names, snr, device=options.to_device(device), progress=progress, **chosen
        )
    click.echo(f"Wrote {write_throughput_report(results, folder)}")
