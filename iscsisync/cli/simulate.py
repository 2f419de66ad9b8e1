from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import F, command, option
from iscsisync.cli.options import LIST
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common.errors import NoIscsiError, ParameterError
from iscsisync.simulation.parameters import PARAMETERS, SCHEME, TRIALS

if TYPE_CHECKING:
    from iscsisync.simulation.trials.experiment import Experiment
    from iscsisync.workflows.simulate.result import Simulation

EXAMPLES = """
iscsisync simulate sample_pcaps/reads.pcap.gz --drop-rate 0.1%,1%
iscsisync simulate --drop-rate 1%,2% --marker-interval 2K,32K --format csv
iscsisync simulate --drop-rate 1% --io-size 64K --max-pdu 8K --scheme all --trials 2
iscsisync simulate --drop-rate 1% --total-size 4M --trials 4 --buffer 0,8K,64K
iscsisync simulate --switch-buffer 64K --connections 4,16 --total-size 4M --trials 2
iscsisync simulate --drop-segment 7 --total-size 256K --congestion none
iscsisync simulate --drop-rate 1% --total-size 1M --write m.pcap --framing markers
"""


def _parameter_options(command: F) -> F:
    """Add an option for each row of the table of parameters."""
    for parameter in reversed(PARAMETERS):
        settings: dict[str, Any] = {"help": parameter.help, "topic": parameter.topic}
        if isinstance(parameter.unit, tuple):
            settings["type"] = click.Choice(parameter.unit, case_sensitive=False)
        elif parameter.is_list:
            settings |= {"type": options.UNITS[parameter.unit].many(), **LIST}
        else:
            settings["type"] = options.UNITS[parameter.unit]
        command = option(parameter.flag, parameter.field, **settings)(command)
    return command


@command(EXAMPLES, has_schemes=True)
@_parameter_options
@options.schemes(topic=SCHEME)
@options.jobs(topic=TRIALS)
@options.captures(required=False)
@options.formats()
@options.plot("Also draw the sweep, or with --buffer the goodput, into a PNG or SVG file.")
@options.output_file(
    "--write",
    "Run one trial of the built-in workload, and save it as a capture taken at the receiver.",
)
@option(
    "--framing",
    type=click.Choice(["none", "markers", "urgent", "urgent-rfc1122"], case_sensitive=False),
    topic=options.OUTPUT,
    help="Framing on the wire in the capture that --write saves (default: none). With 'urgent', "
    "the pointer names the byte after a PDU's first byte, as BSD and Linux do. With "
    "'urgent-rfc1122', it names the first byte itself.",
)
def simulate(
    form: str,
    plot: Path | None,
    write: Path | None,
    framing: str | None,
    jobs: int,
    **given: Any,
) -> None:
    """Compare framing schemes under simulated packet loss.

    Sends the PDUs of a capture through a model of Linux TCP over a lossy path. With no capture, it
    sends a built-in workload. Every scheme meets the same losses. Give an option several values,
    separated by commas, to run a sweep.
    """
    from iscsisync.output.formats import json_text
    from iscsisync.output.simulate import simulation_csv, simulation_text
    from iscsisync.workflows.simulate.result import Simulation

    inputs = {name: given.pop(name) for name in options.CAPTURE_ARGUMENTS}
    experiment = _experiment(given, inputs, write, framing)
    if plot:
        from iscsisync.output import plots

        plots.check_plot(plot)
    refuse_destroying({"--plot": plot, "--write": write}, inputs["capture"])
    if given["reorder_distance"] is not None and not given["reorder_rate"]:
        terminal.warn_of_no_effect("--reorder-distance", "--reorder")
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
    from iscsisync.placement.schemes import DEFAULT_SCHEMES
    from iscsisync.simulation.trials.experiment import Experiment

    chosen = {name: value for name, value in given.items() if value not in (None, ())}
    if write:  # a written trial has only the urgent pointers of --framing
        chosen.setdefault("schemes", DEFAULT_SCHEMES)
    experiment = Experiment(**chosen)
    if (
        not chosen.keys() & {"drop_rates", "drop_segments", "reorder_rate", "switch_buffers"}
        and not write
    ):
        raise ParameterError(
            "say what to lose: give --drop-rate 0.01%,0.1%,1%, --switch-buffer 1M, "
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
    from iscsisync.workflows.simulate import simulator

    workers.checked_jobs(jobs)
    if write:
        from iscsisync.workflows.simulate.write import write_trial

        return write_trial(experiment, framing, write)
    chosen = None
    if inputs["capture"]:
        from iscsisync.workflows.simulate.captured_traffic import from_capture

        with options.source(inputs) as source:
            chosen = from_capture(source, experiment)
    with terminal.progress("Simulating", 0) as advance:
        return simulator.simulate(chosen, experiment, jobs, advance)
