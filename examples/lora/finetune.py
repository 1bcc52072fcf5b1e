from pydoc_data.topics import topics

from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import dstorm

name = "distilbert/distilgpt2"
text = " ".join(" ".join(topics.values()).split())[:40_000]  # from Python's built-in help
tokens = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt").input_ids[0]
*shards, test = ({"input_ids": rows} for rows in tokens.unfold(0, 32, 32).chunk(5))

lora = LoraConfig(r=4, task_type="CAUSAL_LM", fan_in_fan_out=True)
result = dstorm.train(
    get_peft_model(AutoModelForCausalLM.from_pretrained(name), lora).train(),
    shards,
    test=test,
    graph={"kind": "ring", "agents": 4},
    method={"kind": "dpsgd", "optimizer": "adamw", "step": 0.003, "batch": 2},
    iterations=30,
    metrics=["perplexity"],
    measure={"rows": 4, "stationarity": False},
)
print(result.history[["iteration", "bytes", "perplexity"]])
result.model.save_pretrained("adapter")
