"""What a verdict rests on, in a few sentences."""

from pipeline.config.schema import AndesTruth, Experiment, FilesTruth


def describe_truth(experiment: Experiment) -> str:
    truth = experiment.truth
    if isinstance(truth, FilesTruth):
        text = f"The truth is another simulator's, from the files in {truth.path}."
        if unknown := [name for name, event in truth.events.items() if event.branch is None]:
            text += (
                f" No tripped branch is given for {', '.join(unknown)}, so grid-wide filters take "
                "the grid for intact; see truth.events."
            )
        return text
    if isinstance(truth, AndesTruth):
        text = (
            "The truth is ANDES's simulation with the case's full models, which the filters do not "
            "have. Its faults differ from truth=model's: each stays on the bus until both ends of "
            f"the line open together, a bolted one has {truth.bolted_reactance:g} pu of reactance, "
            "and there is no process noise."
        )
    else:
        text = (
            "The truth is the filters' own model, which flatters them all; truth=andes or "
            "truth=files gives an independent one."
        )
    if truth.load_spread:
        text += f" Its loads are {truth.load_spread:.0%} off the case's."
    if truth.load_kind != "impedance":
        text += f" Its loads draw constant {truth.load_kind}."
    return text
