"""For workflow/test_adaptation.py."""

import torch
from support import TRAINER

from programs.training.trainers import make_trainer, take_steps, weights_of


def _after_steps(name, settings, count):
    trainer = make_trainer(name, settings)
    trainer.on_train_start()
    trainer.on_train_epoch_start()
    take_steps(trainer, count)
    return trainer


def compare_with_the_plain_trainer(methods, settings):
    """Print for each method whether it ends with the plain trainer's weights: with the weight 0, and by default."""
    plain = weights_of(_after_steps(TRAINER, settings, 4).network)

    def ends_alike(variant, change):
        return torch.equal(plain, weights_of(_after_steps(TRAINER + variant, settings | change, 4).network))

    print([[ends_alike(variant, {name: {"weight": 0}}), ends_alike(variant, {})] for variant, name in methods.items()])


def go_on_from_a_plain_run(name, settings):
    """Print whether a whole run equals one that goes on from a plain run's first epoch, and whether that plain run."""
    plain = make_trainer(TRAINER, settings)
    whole = make_trainer(name, settings)
    save = plain.save_checkpoint
    plain.save_checkpoint = lambda path: save("shared.pth" if plain.current_epoch == 0 else path)
    plain.run_training()
    whole.run_training()

    later = make_trainer(name, settings)
    later.load_checkpoint("shared.pth")
    later.run_training()
    print([torch.equal(weights_of(whole.network), weights_of(each.network)) for each in (later, plain)])


def step_with_and_without_restoring(settings):
    """Print the loss terms of a step that must come out alike."""
    first = _after_steps(TRAINER, settings, 2)
    first.save_checkpoint("saved.pth")
    saved = torch.load("saved.pth", weights_only=False)["network_weights"]
    teacher = first.adaptations.by_name["self_ensembling"].teacher
    torch.testing.assert_close(saved, teacher.state_dict(), rtol=0, atol=0)

    # As the end of the epoch would.
    first.current_epoch = 1
    first.finished_steps = ()
    first._handed_out = 0

    second = make_trainer(TRAINER, {})
    second.load_checkpoint("saved.pth")
    batch = next(first.dataloader_train)
    states = []
    for trainer in (first, second):
        trainer.on_train_epoch_start()
        terms = trainer.train_step(batch)["terms"]
        adaptations = [list(each.parameters()) for each in trainer.adaptations.by_name.values()]
        states.append([terms, trainer.network.state_dict(), adaptations])
    torch.testing.assert_close(*states, rtol=0, atol=0)
    print(*terms)
