from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.options import BANDWIDTH, LIST, NUMBER, RATE, ROUND_TRIP, SIZE
from iscsisync.common import units
from iscsisync.common.errors import NoIscsiError, ParameterError

if TYPE_CHECKING:
    from iscsisync.simulation.trials.experiment import Experiment
    from iscsisync.workflows.simulate.result import Simulation

EXAMPLES = """
iscsisync simulate sample_pcaps/reads.pcap.gz --drop-rate 1%
iscsisync simulate --drop-rate 1%,2% --marker-interval 2K,32K --format csv
iscsisync simulate --drop-rate 1% --io-size 64K --max-pdu 8K --scheme all --trials 2
iscsisync simulate --drop-rate 1% --total-size 4M --trials 4 --buffer 0,8K,64K
iscsisync simulate --switch-buffer 64K --connections 4,16 --total-size 4M --trials 2
iscsisync simulate --drop-segment 7 --total-size 256K --congestion none
iscsisync simulate --drop-rate 1% --total-size 1M --write m.pcap --framing markers
"""


def _parse_buffer(text: str) -> int | str:
    return "auto" if text.strip().lower() == "auto" else units.parse_size(text)


@click.command()
@options.captures(required=False)
@click.option(
    "--drop-rate",
    "drop_rates",
    type=RATE.many(),
    **LIST,
    help="The share of data segments to drop, as 0.01, 1% or 1e-6.",
)
@click.option(
    "--switch-buffer",
    "switch_buffers",
    type=SIZE.many(),
    **LIST,
    help="Lose as a switch does: the bottleneck queues this much, and drops what does not fit.",
)
@click.option(
    "--burst",
    type=float,
    metavar="LENGTH",
    help="Drop in bursts that last as long as so many segments, on average.",
)
@click.option("--reorder", "reorder_rate", type=RATE, help="The share of data segments to delay.")
@click.option("--reorder-distance", type=NUMBER, help="By how many segments' time (default: 3).")
@click.option(
    "--drop-segment",
    "drop_segments",
    type=NUMBER.many(),
    **LIST,
    help="Drop these segments of the busiest stream once; the first is 1.",
)
@options.scheme
@click.option(
    "--marker-interval",
    "marker_intervals",
    type=SIZE.many(),
    **LIST,
    help="Bytes between markers (default: 8192).",
)
@click.option(
    "--max-pdu",
    "max_pdus",
    type=SIZE.many(),
    **LIST,
    help="Cut data PDUs again, to this many bytes of data.",
)
@click.option(
    "--message-size",
    "message_bytes",
    type=SIZE,
    help="For fixed-size: each message, header included (default: 2K).",
)
@click.option(
    "--buffer",
    "buffers",
    type=options.Quantity("size", _parse_buffer).many(),
    **LIST,
    help="Limit the receiver's reassembly memory; or with auto, find for each scheme "
    "the least that keeps 95% of its goodput.",
)
@click.option(
    "--congestion",
    type=options.CONGESTION,
    help="The sender's congestion control (default: cubic).",
)
@click.option(
    "--rtt",
    "rtts_s",
    type=ROUND_TRIP.many(),
    **LIST,
    help="Round-trip time with no queue (default: the capture's, or 200us).",
)
@click.option(
    "--bandwidth",
    "bandwidths_bps",
    type=BANDWIDTH.many(),
    **LIST,
    help="Of the bottleneck (default: the capture's, or 10G).",
)
@click.option(
    "--window",
    "window_bytes",
    type=SIZE,
    help="The receive window (default: the capture's, or 4M; built-in workload: 1G).",
)
@click.option("--mss", type=SIZE, help="Bytes in a full segment (default: the capture's, or 1448).")
@click.option(
    "--queue-depth", type=NUMBER, help="Commands outstanding (default: the capture's, or 32)."
)
@click.option(
    "--workload",
    type=click.Choice(["read", "write"], case_sensitive=False),
    help="What the built-in workload does (default: read).",
)
@click.option(
    "--io-size", "io_sizes", type=SIZE.many(), **LIST, help="Of each of its commands (default: 8K)."
)
@click.option(
    "--connections",
    "connection_counts",
    type=NUMBER.many(),
    **LIST,
    help="That run it, and share the bottleneck and the memory (default: 1).",
)
@click.option(
    "--total-size",
    "total_bytes",
    type=SIZE,
    help="Of its data, over all connections "
    "(default: 64M, or four full queues each if that is more).",
)
@click.option("--seed", type=NUMBER, help="The same seed gives the same figures (default: 1).")
@click.option(
    "--trials",
    type=NUMBER,
    help="Plain runs to average over (default: until the intervals are within 10%, with rare "
    "losses sampled where they matter).",
)
@options.jobs
@options.formats()
@options.plot
@click.option(
    "--write",
    metavar="FILE",
    callback=options.output_file,
    help="Run one trial of the built-in workload and save it as the receiver's pcap.",
)
@click.option(
    "--framing",
    type=click.Choice(["none", "markers", "urgent", "urgent-rfc1122"], case_sensitive=False),
    help="What that file has on the wire (default: none). An urgent pointer names the byte after "
    "a PDU's first, as BSD's does, or with urgent-rfc1122 the first itself.",
)
def simulate(
    form: str,
    plot: Path | None,
    write: Path | None,
    framing: str | None,
    jobs: int,
    **given: Any,
) -> None:
    """The same comparison under simulated loss.

    Sends a capture's PDUs, or with no capture a built-in workload, from a model of Linux TCP over a
    lossy path. Every scheme meets the same losses. Lists of values make a sweep. The picture shows
    the buffered share and the memory along it, or the goodput against the buffer.
    """
    from iscsisync.output.formats import json_text
    from iscsisync.output.simulate import simulation_csv, simulation_text
    from iscsisync.workflows.simulate.result import Simulation

    inputs = {name: given.pop(name) for name in options.CAPTURE_ARGUMENTS}
    experiment = _experiment(given, inputs, write, framing)
    if plot:
        from iscsisync.output import plots

        plots.check_plot(plot)
    options.refuse_overwriting(plot, inputs["capture"])
    try:
        simulation = _run(experiment, inputs, write, framing or "none", jobs)
    except NoIscsiError as error:
        if form == "json":
            terminal.show(
                json_text(Simulation(experiment.seed, 0, 0, {}, [], error.warnings).to_dict())
            )
        raise
    terminal.show_result(simulation, form, simulation_csv, simulation_text)
    terminal.warn(simulation.warnings)
    if plot:
        from iscsisync.output.simulate_plot import plot_simulation

        plot_simulation(simulation, plot)


def _experiment(
    given: dict[str, Any], inputs: dict[str, Any], write: Path | None, framing: str | None
) -> "Experiment":
    from iscsisync.simulation.trials.experiment import Experiment

    chosen = {name: value for name, value in given.items() if value not in (None, ())}
    experiment = Experiment(**chosen)
    if (
        not chosen.keys() & {"drop_rates", "drop_segments", "reorder_rate", "switch_buffers"}
        and not write
    ):
        raise ParameterError(
            "say what to lose: give --drop-rate 1%, --switch-buffer 1M, "
            "--drop-segment N or --reorder 1%"
        )
    if framing and not write:
        raise ParameterError("--framing describes the file of --write: give that too")
    if write and inputs["capture"]:
        raise ParameterError(
            "--write is for the built-in workload, since a trace has no payload: "
            "leave the capture out"
        )
    if any(inputs.values()) and not inputs["capture"]:
        raise ParameterError("the filters choose from a capture: name one")
    return experiment


def _run(
    experiment: "Experiment", inputs: dict[str, Any], write: Path | None, framing: str, jobs: int
) -> "Simulation":
    from iscsisync.simulation.sweep import workers
    from iscsisync.workflows.simulate import simulator, traffic

    workers.checked_jobs(jobs)
    if write:
        from iscsisync.workflows.simulate.write import write_trial

        return write_trial(experiment, framing, write)
    chosen = None
    if inputs["capture"]:
        with options.source(inputs) as source:
            chosen = traffic.from_capture(source, experiment)
    with terminal.progress("Simulating", 0) as advance:
        return simulator.simulate(chosen, experiment, jobs, advance)
