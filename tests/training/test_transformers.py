"""Models of `transformers` train without glue, with the loss that they compute themselves."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from training.plain import PAIR, descend, flat, plain_descent

import dstorm

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.xdist_group("transformers")  # whose import takes seconds
WORDS, LENGTH, PAD = 11, 6, 10


def gpt2(head="GPT2LMHeadModel", **changes):
    torch.manual_seed(0)
    sizes = {"vocab_size": WORDS, "n_positions": LENGTH, "n_embd": 8, "n_layer": 1, "n_head": 2}
    no_dropout = {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0, "initializer_range": 0.3}
    tokens = {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": PAD}
    config = transformers.GPT2Config(**sizes | no_dropout | tokens | changes)
    return getattr(transformers, head)(config)


def t5():
    torch.manual_seed(0)
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(
        vocab_size=WORDS, dropout_rate=0.0, decoder_start_token_id=0, **sizes
    )
    return transformers.T5ForConditionalGeneration(config)


def tokenized(seed, rows=9, length=LENGTH):
    """As a tokenizer pads them."""
    generator = torch.Generator().manual_seed(seed)
    mask = torch.arange(length) < torch.randint(2, length + 1, (rows, 1), generator=generator)
    ids = torch.randint(PAD, (rows, length), generator=generator)
    return {"input_ids": ids.where(mask, PAD), "attention_mask": mask.long()}


def tokens(inputs):
    return inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100)


def classes(inputs):
    return inputs["input_ids"][:, 0] % 2


def own_loss(module, inputs, labels):
    return module(**inputs, labels=labels).loss


def among_inputs(inputs, labels):
    return inputs | {"labels": labels}


def beside(inputs, labels):
    return inputs, labels


def shifted(inputs, labels):
    return inputs, nn.functional.pad(labels[:, 1:], (0, 1), value=-100)


def classifier(**changes):
    return gpt2("GPT2ForSequenceClassification", **changes)


CASES = {
    "texts alone": (gpt2, tokens, lambda inputs, _: inputs),
    "labels among the inputs": (gpt2, tokens, among_inputs),
    "tokens as targets": (gpt2, tokens, beside),
    "shifted targets": (gpt2, tokens, shifted),
    "classes": (classifier, classes, among_inputs),
    "numbers": (lambda: classifier(num_labels=1), lambda x: classes(x) / 3, beside),
    "several labels": (classifier, lambda x: (x["input_ids"][:, :2] % 2).float(), beside),
    "a class for each token": (
        lambda: gpt2("GPT2ForTokenClassification", num_labels=LENGTH, classifier_dropout=0.0),
        lambda x: x["input_ids"] % LENGTH,
        among_inputs,
    ),
    "an encoder and a decoder": (t5, lambda x: tokens(x)[:, :4].contiguous(), among_inputs),
}


@pytest.mark.parametrize("case", CASES)
def test_the_default_loss_is_the_models_own_and_agents_may_pad_differently(case, caplog):
    build, labels_of, hand_over = CASES[case]
    model = build()
    sets = [tokenized(0), tokenized(1, length=4), tokenized(2, length=5)]
    *data, test = [(inputs, labels_of(inputs)) for inputs in sets]
    expected = plain_descent([copy.deepcopy(model) for _ in data], data, own_loss)
    result = descend(model, [hand_over(*samples) for samples in data], test=hand_over(*test))
    torch.testing.assert_close(flat(result.model), flat(expected))
    assert result.history.test_loss.iloc[-1] == pytest.approx(own_loss(expected, *test).item())
    assert model.config.problem_type is None
    assert not [record for record in caplog.records if record.name == "dstorm"]


def test_a_language_models_accuracy_is_that_of_the_next_token():
    test = tokenized(2)
    result = descend(gpt2(), [tokenized(0), tokenized(1)], test=test)
    following = tokens(test)[:, 1:]
    right = result.model(**test).logits[:, :-1].argmax(2) == following
    expected = 100 * right[following != -100].float().mean().item()
    assert result.history.test_accuracy_pct.iloc[-1] == pytest.approx(expected)


def lora(model):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(model, config)


class Passing(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments, **named):
        return self.inner(*arguments, **named)


@pytest.mark.parametrize("wrap", [lora, Passing, lambda model: torch.compile(lora(model))])
@pytest.mark.slow
def test_a_dict_of_inputs_passes_through_a_wrapper(wrap):
    data = [(inputs, tokens(inputs)) for inputs in (tokenized(0), tokenized(1))]
    model = wrap(gpt2())
    with torch.compiler.set_stance("force_eager"):  # the wrapper stays, and takes no time
        expected = plain_descent([copy.deepcopy(model) for _ in data], data, own_loss)
        result = descend(model, [inputs for inputs, _ in data])
    torch.testing.assert_close(flat(result.model), flat(expected))


@pytest.mark.parametrize("loader_batch", [4, 3])
def test_loaders_may_pad_each_batch_to_its_own_length(loader_batch):
    def collate(rows):
        batch = torch.utils.data.default_collate(rows)
        length = int(batch["attention_mask"].sum(1).max())
        return {name: part[:, :length] for name, part in batch.items()}

    def train(collate):
        texts = [tokenized(seed, rows=24) for seed in range(3)]
        rows = [[{name: one[name][i] for name in one} for i in range(24)] for one in texts]
        *loaders, evaluation = [DataLoader(own, loader_batch, collate_fn=collate) for own in rows]
        method = {"kind": "dsgt", "step": 0.1, "batch": 4}
        return dstorm.train(
            gpt2(), loaders, evaluation=evaluation, graph=PAIR, method=method, progress=False
        )

    uneven, even = train(collate), train(None)
    assert uneven.history.iteration.iloc[-1] == even.history.iteration.iloc[-1] > 3
    torch.testing.assert_close(flat(uneven.model), flat(even.model))
    assert list(uneven.history.train_loss) == pytest.approx(list(even.history.train_loss))


def test_a_loss_of_the_models_that_no_built_in_one_equals_is_refused_or_taken_as_it_is():
    def add_penalty(module, arguments, outputs):
        if outputs.loss is not None:
            outputs.loss = outputs.loss + outputs.logits.square().mean()

    model = gpt2()
    model.register_forward_hook(add_penalty)
    data = [(inputs, tokens(inputs)) for inputs in (tokenized(0), tokenized(1))]
    given = [among_inputs(*samples) for samples in data]
    with pytest.raises(dstorm.DstormError, match="no built-in one equals"):
        descend(model, given)
    expected = plain_descent([copy.deepcopy(model) for _ in data], data, own_loss)
    result = descend(model, given, loss=lambda outputs, _: outputs.loss)
    torch.testing.assert_close(flat(result.model), flat(expected))
