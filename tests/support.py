"""What several test files share."""

import contextlib
import csv
import ctypes
import io
import os
import signal
import subprocess
import sys
import time
import traceback
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_posm import InputError, audio
from lightning_posm.bss import algorithm, posm_idlma
from lightning_posm.cli import main
from lightning_posm.data import rooms, simulation
from lightning_posm.data.synthetic import synthesise as band

REPO = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "lightning_posm"]
SHORT = (
    "--data.batch_size=1 --data.batches_per_epoch=2 --data.segment_seconds=2 --data.excerpt_seconds=3 "
    "--data.simulated_rooms=2 --data.num_workers=0 --model.separation.n_outer=4 --model.separation.n_inner=1 "
    "--trainer.max_epochs=1 --trainer.check_val_every_n_epoch=1 --trainer.log_every_n_steps=1 "
    "--trainer.accelerator=cpu --trainer.enable_progress_bar=false --trainer.enable_model_summary=false"
).split()
BRIEF = [*(each for each in SHORT if not each.startswith("--model")), "--trainer.precision=32"]
TINY = [*SHORT, '--model.network={"class_path": "support.SmallNetwork"}']


class SmallNetwork(nn.Module):
    """A user's own network, with dropout."""

    def __init__(self, n_bins: int, hidden: int = 4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(n_bins, hidden), nn.Tanh(), nn.Dropout(0.3), nn.Linear(hidden, n_bins))

    def forward(self, magnitude):
        return self.layers(magnitude.mT / (magnitude.mean((-2, -1), keepdim=True) + 1e-9)).mT.sigmoid() * magnitude


class Gain(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def forward(self, magnitude):
        return self.gain * magnitude


class SharedMixture:
    """A user's own method, which separates nothing."""

    def __init__(self, gain=1.0):
        self.gain = gain

    def __call__(self, mixture, sample_rate, sources):
        return self.gain * mixture[0].expand(len(sources), -1)


class Spy(Callback):
    """Saves what each rank saw and ended with. Kills its process at step KILL_AT, or while saving KILL_SAVING."""

    def __init__(self):
        self.batches, self.losses = [], []

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        first = batch["examples"][0]
        self.batches.append(float((first["images"] if isinstance(first, dict) else first).abs().sum()))
        if str(trainer.global_step) == os.environ.get("KILL_AT"):
            os.killpg(0, signal.SIGKILL)

    def on_before_backward(self, trainer, pl_module, loss):
        self.losses.append(float(loss.detach()))
        if str(trainer.global_step) == os.environ.get("END_AT") and trainer.is_global_zero:
            time.sleep(1)  # until the other rank waits for this one's gradients
            signal.raise_signal(signal.SIGTERM)

    def on_save_checkpoint(self, trainer, pl_module, checkpoint):
        if str(trainer.global_step) == os.environ.get("KILL_SAVING"):
            torch.save = lambda _, file: (file.write(b"half"), file.flush(), os.killpg(0, signal.SIGKILL))

    def on_train_end(self, trainer, pl_module):
        state = {"weights": pl_module.state_dict(), "batches": self.batches, "losses": self.losses}
        Path(trainer.default_root_dir).mkdir(exist_ok=True)  # on a second node, nothing else has made it
        torch.save(state, Path(trainer.default_root_dir) / f"rank{trainer.global_rank}.pt")


class Sabotage(Callback):
    """From `step` on, spoils the "weights", the "gradients", or the networks' "output" in training or "validation"."""

    def __init__(self, what: str, step: int):
        self.what, self.step = what, step

    def on_fit_start(self, trainer, pl_module):
        def spoil(network, inputs, output):
            due = trainer.global_step >= self.step and self.what == ("output" if trainer.training else "validation")
            return output * torch.nan if due else output

        pl_module.networks[0].register_forward_hook(spoil)

    def on_after_backward(self, trainer, pl_module):
        parameter = next(pl_module.parameters())
        if trainer.global_step >= self.step and self.what in ("weights", "gradients"):
            (parameter.grad if self.what == "gradients" else parameter.data).fill_(torch.nan)


def skip(reason):
    """`.ci/run` provides everything, and lets nothing skip."""
    assert not os.environ.get("POSM_NO_SKIPS"), reason
    pytest.skip(reason)


def cli(*args, status=0):
    """Run a command in this process, check its exit status, and return what it printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            result = main([str(arg) for arg in args])
        except SystemExit as stop:
            result = stop.code
    assert result == status, printed.getvalue()
    return printed.getvalue()


def refusal(*args, status=1):
    """The one-line error of a command that must fail."""
    last = cli(*args, status=status).splitlines()[-1]
    assert last.startswith("error: ")
    assert len(last) < 500
    return last


def spawn(*args, status=0, command=COMMAND, cwd=None, **environment):
    """Run a command in a process group of its own."""
    result = subprocess.run(
        [*command, *map(str, args)],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=400,
        start_new_session=True,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def logged(root, name):
    return [float(row[name]) for row in table(root / "metrics.csv") if row[name]]


def read(path):
    return audio.AudioFile(path).read()


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def blind_mixture(n_sources, seed=0):
    """(sources, 9 bins, 60 frames) of sources whose variances have rank one."""
    envelopes = noise(n_sources, 1, 60, seed=seed).abs() ** 2 * noise(n_sources, 9, 1, seed=seed + 1).abs()
    sources = envelopes * noise(n_sources, 9, 60, seed=seed + 2)
    return torch.einsum("imn,nij->mij", noise(9, n_sources, n_sources, seed=seed + 3), sources)


def relative_error(value, reference):
    return float((value.detach() - reference.detach()).norm() / reference.detach().norm())


def snr(value, reference):
    return float((10 * (reference.square().sum(-1) / (value - reference).square().sum(-1)).log10()).mean())


@cache
def in_a_room(sources=("vocals", "drums"), seconds=8, rate=8000, n_mics=2):
    """Images (sources, mics, samples) of synthesised instruments."""
    stems = audio.resample(torch.stack([band(7, seconds)[name] for name in sources]), 8000, rate)
    return rooms.convolve(stems, simulation.simulate_room(3, rate).responses[: len(sources), :n_mics])


@cache
def on_stage(rate=8000, seconds=14, amount=0.35):
    """The tracks, and each one's own player in it. The bass is a direct input."""
    dry = audio.resample(torch.stack([band(7, seconds)[name] for name in ("vocals", "bass", "drums")]), 8000, rate)
    dry = 0.05 * dry / dry.std(1, keepdim=True)
    responses = simulation.simulate_room(3, rate).responses[:3, :3]
    responses = amount * responses / responses.norm(dim=-1, keepdim=True) * (1 - torch.eye(3))[..., None]
    responses[:, 1] = 0
    return dry + rooms.convolve(dry, responses).sum(0), dry


def with_chunks(path, **chunks):
    """Puts chunks, such as bext, in front of a WAV file's own."""
    body = b"".join(k.encode() + len(v).to_bytes(4, "little") + v + bytes(len(v) % 2) for k, v in chunks.items())
    body = b"WAVE" + body + path.read_bytes()[12:]
    path.write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    return path


def track_list(*names):
    """An iXML chunk."""
    tracks = (
        f"<TRACK><NAME>{name}</NAME><INTERLEAVE_INDEX>{n}</INTERLEAVE_INDEX></TRACK>" for n, name in enumerate(names, 1)
    )
    return f"<BWFXML><TRACK_LIST>{''.join(tracks)}</TRACK_LIST></BWFXML>".encode()


def hiss(like, dbfs, seed=0):
    return 10 ** (dbfs / 20) * noise(*like.shape, seed=seed, dtype=like.dtype)


class Meanwhile(Callback):
    """Starts the command in `Meanwhile.command` once training has begun, and keeps its refusal."""

    command, error = (), None

    def on_train_start(self, trainer, pl_module):
        Meanwhile.error = refusal(*Meanwhile.command)


class StopAt(Callback):
    """Interrupts a run before this step, after its last checkpoint."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if trainer.global_step == self.step:
            raise InputError("Stopped.")


class Stuck(Callback):
    """The second rank blocks in a C call that no signal ends, as in NCCL. The first then meets its `fate`."""

    def __init__(self, fate: str):
        self.fate = fate

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if not trainer.is_global_zero:
            Path(trainer.default_root_dir, "stuck").write_text(str(os.getpid()))
            mutex, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)
            libc.pthread_mutex_lock(mutex)
            libc.pthread_mutex_lock(mutex)
        while not Path(trainer.default_root_dir, "stuck").exists():
            time.sleep(0.1)
        time.sleep(0.3)
        if self.fate == "error":
            raise InputError("The first rank has failed.")
        signal.raise_signal(signal.Signals[self.fate])


# Operations that read a value on the host, whose result's shape depends on values, or that copy host data to the device
WAITING = (
    "_local_scalar_dense is_nonzero equal nonzero masked_select _linalg_check_errors _linalg_eigh _linalg_svd "
    "_unique2 repeat_interleave lift_fresh"
).split()


class Waits(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.n_operations = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        by_mask = name.startswith("index") and any(getattr(each, "dtype", None) == torch.bool for each in _listed(args))
        self.n_operations += 1
        if (name in WAITING or by_mask) and not _is_within("upload", "cut"):
            self.calls.append(name)
        return function(*args, **(kwargs or {}))


def _listed(args):
    return [each for arg in args if isinstance(arg, list | tuple) for each in arg]


def _is_within(*functions):
    """`upload` copies without waiting, and the loader's `cut` works on the host."""
    return any(frame.f_code.co_name in functions for frame, _ in traceback.walk_stack(None))


class CountWaits(Callback):
    """Keeps a `Waits` for each training step, which also covers the mixing of its batch."""

    steps = ()

    def on_train_epoch_start(self, trainer, pl_module):
        CountWaits.steps = [Waits().__enter__()]

    def on_train_batch_end(self, trainer, *_):
        self.steps[-1].__exit__(None, None, None)
        if not trainer.is_last_batch:
            self.steps.append(Waits().__enter__())


@cache
def voices(folder, seconds=12):
    """Five real talkers at 16 kHz, each at the same level."""
    signals = [read(path)[0, : seconds * 16000] for path in sorted(folder.glob("speech/valid/*/*"))]
    return [0.05 * each / each.std() for each in signals]


def in_turns(talkers, spans, seconds):
    """(talkers, samples) in which each speaks only in their (start, end) seconds."""
    time = torch.arange(seconds * 16000) / 16000
    gates = [sum((50 * (time - start).minimum(end - time)).clamp(0, 1) for start, end in each) for each in spans]
    return torch.stack(
        [voice[torch.arange(len(time)) % len(voice)] * gate for voice, gate in zip(talkers, gates, strict=False)]
    )


def round_a_table(dry, distance=0.15, rate=16000):
    """Images (players, mics, samples) on a microphone before each player, and then on a pair at the table's edge."""
    centre, ways = np.array([2.6, 2.1, 1.2]), [simulation.towards(20 + 360 * n / len(dry)) for n in range(len(dry))]
    microphones = [(centre + (0.8 - distance) * way, None) for way in ways]
    microphones += [(centre + np.array([offset, -1.3, 0.3]), aim) for offset, aim in ((-0.08, 135), (0.08, 45))]
    responses = simulation.simulate((5.4, 4.3, 2.7), 0.3, microphones, [centre + 0.8 * way for way in ways], rate, 10)
    return rooms.convolve(dry, responses / responses[0, 0].norm())


@contextlib.contextmanager
def few_iterations():
    """Cuts every separation down to two updates of two iterations, for tests that don't look at how good it is."""

    def schedule(n_outer, n_inner, backprop_outer=None):
        return algorithm.Schedule(min(n_outer, 2), min(n_inner, 2), backprop_outer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posm_idlma, "Schedule", schedule)
        yield
