"""Train on a reward for generated text, in a loop of your own.

python reward_loop.py [MODEL [STEPS]]
"""

import random
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from zo_precond import ZOPrecondOptimizer

NAMES = ["Anna", "Ben", "Carlos", "Dana", "Elena", "Farid", "Grace", "Hugo"]
CITIES = ["Oslo", "Paris", "Lima", "Cairo", "Tokyo", "Rome", "Dublin", "Madrid"]


def reward(reply: str, city: str) -> float:
    """Naming the city is good, and doing so in few words is better."""
    return 1 / len(reply.split()) if city in reply else 0.0


def main(name: str = "HuggingFaceTB/SmolLM2-135M-Instruct", steps: int = 30) -> None:
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained(name).eval()
    optimizer = ZOPrecondOptimizer(model.parameters(), probing="rows", discrete=True)
    random.seed(0)

    for step in range(int(steps)):
        cities = random.choices(CITIES, k=16)
        questions = [f"{random.choice(NAMES)} lives in {city}. In which city?" for city in cities]
        chats = [[{"role": "user", "content": question}] for question in questions]
        inputs = tokenizer.apply_chat_template(
            chats, add_generation_prompt=True, padding=True, return_dict=True, return_tensors="pt"
        ).to(model.device)

        def closure(inputs=inputs, cities=cities):
            tokens = model.generate(**inputs, max_new_tokens=8, do_sample=False)
            written = tokens[:, inputs["input_ids"].shape[1] :]
            replies = tokenizer.batch_decode(written, skip_special_tokens=True)
            return -torch.tensor(list(map(reward, replies, cities)))  # A loss for each row.

        print(f"step {step + 1}: reward {-optimizer.step(closure):.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
