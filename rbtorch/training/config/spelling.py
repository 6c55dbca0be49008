"""What people write for a key or a number, and what to tell them to write."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

#: Our keys, each with its names in SB3, RL Zoo, CleanRL and TorchRL.
_OTHER_NAMES = {
    "steps": "total_timesteps n_timesteps timesteps total_steps total_frames",
    "warmup": "learning_starts init_random_frames warmup_steps",
    "update_every": "train_freq train_frequency frames_per_batch",
    "updates": "gradient_steps",
    "device": "cuda gpu",
    "threads": "num_threads",
    "log_every": "log_interval",
    "checkpoint_every": "save_freq save_model",
    "agent": "algo algorithm",
    "sampler": "prioritized_replay prb",
    "buffer.capacity": "buffer_size replay_buffer_size size max_size",
    "buffer.n_step": "n_steps nstep",
    "buffer.deduplicate": "optimize_memory_usage",
    "buffer.hindsight_share": "n_sampled_goal",
    "env.id": "env_id env_name gym_id",
    "env.kwargs": "env_kwargs",
    "env.num_envs": "n_envs",
    "env.wrappers": "env_wrapper wrapper_class",
    "env.normalize": "norm_obs norm_reward vec_normalize normalise",
    "tensorboard": "tensorboard_log",
    "init_from": "trained_agent",
    "eval.every": "eval_freq eval_frequency",
    "eval.episodes": "n_eval_episodes eval_episodes",
    "wandb.mode": "track",
    "wandb.project": "wandb_project_name",
    "wandb.entity": "wandb_entity",
    "wandb.name": "exp_name run_name",
    "hydra.run.dir": "log_folder log_dir output_dir",
    "agent.lr": "learning_rate q_lr policy_lr",
    "agent.actor_lr": "learning_rate lr policy_lr",
    "agent.critic_lr": "learning_rate lr q_lr",
    "agent.actor_step.initial": "learning_rate lr policy_lr",
    "agent.critic_step.initial": "learning_rate lr q_lr",
    "agent.gamma": "discount discount_factor",
    "agent.tau": "polyak target_update_polyak",
    "agent.target_every": "target_update_interval target_network_frequency",
    "agent.epsilon_start": "exploration_initial_eps start_e eps_start",
    "agent.epsilon_end": "exploration_final_eps end_e eps_end",
    "agent.epsilon_steps": "exploration_fraction annealing_frames",
    "agent.temperature": "ent_coef alpha",
    "agent.entropy_bonus": "ent_coef",
    "agent.learn_temperature": "autotune",
    "agent.quantiles": "n_quantiles",
    "agent.policy_delay": "policy_frequency",
    "agent.exploration_noise": "action_noise noise_std",
    "agent.target_noise": "target_policy_noise policy_noise",
    "agent.target_noise_clip": "noise_clip",
    "agent.network.hidden": "net_arch policy_kwargs hidden_sizes",
    "agent.network.activation": "activation_fn",
}
_REPLAY_RATIO = re.compile(
    r"(^|\.)(utd|rr|spi|samples.per.insert|updates?.(to.data|per.(env.)?step)"
    r"|(utd|replay|update|updates?.to.data|train|training).ratio|training.intensity)$"
)
_WITH_COMMAS = re.compile(r"[+-]?[\d.]+(,\s*[\d.]+)+(e[+-]?\d+)?")


def unknown_key_message(key: str, known: Sequence[str]) -> str:
    if _REPLAY_RATIO.search(key.lower()):
        return (
            f"unknown config key {key} (did you mean updates and update_every? 4 updates a step "
            "is updates=4 update_every=1, and one every 4 steps is updates=1 update_every=4)"
        )
    meant = _keys_meant(key, [each for each in known if each != key])
    return f"unknown config key {key}" + (f" (did you mean {meant}?)" if meant else "")


def _keys_meant(key: str, known: list[str]) -> str:
    key = key.lower().replace("-", "_")
    name = key.rpartition(".")[2]
    # A key of Hydra's may end like any of ours.
    known = [each for each in known if each.startswith("hydra.") == key.startswith("hydra.")]
    renamed = [ours for ours, theirs in _OTHER_NAMES.items() if name in theirs.split()]
    usable = [each for each in renamed if each in known or not each.startswith("agent.")]
    same_ending = [each for each in known if f".{each}".endswith(f".{key}")]
    if found := same_ending or usable:
        return " or ".join(found[:2])
    if renamed:
        return f"{renamed[0]}, with an agent that has it"
    same_name = [each for each in known if each.rpartition(".")[2] == name]
    return " or ".join(same_name[:2] or get_close_matches(key, known, n=1, cutoff=0.8))


def has_commas(value: Any) -> bool:
    """Whether it is a number or a list in a form such as 100,000 or 0,99 or 256, 256."""
    return isinstance(value, str) and bool(_WITH_COMMAS.fullmatch(value.strip()))


def without_commas(text: str) -> str | None:
    """The one number that a text with commas could be: 100,000 is 100000, and 0,99 is 0.99."""
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
        return text.replace(",", "")
    return text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+(e[+-]?\d+)?", text) else None


def comma_message(text: str) -> str:
    number = without_commas(text.strip())
    return f"must be one number with no commas, not {text!r}" + (
        f" (did you mean {number}?)" if number else ""
    )
