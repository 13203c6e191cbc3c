"""Tiny random language models and attention models, built from their configurations."""

import torch

SPECIAL = ["<|endoftext|>", "<|startoftranscript|>", "<|en|>", "<|de|>", "<|transcribe|>"]
SPECIAL += ["<|notimestamps|>"]
_LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
_BOTH = {
    f"{part}_{name}": size
    for part in ("encoder", "decoder")
    for name, size in {"layers": 1, "attention_heads": 2, "ffn_dim": 16}.items()
}
FAMILIES = {
    "gpt2": {**_LAYERS, "n_positions": 300},
    "llama": {**_LAYERS, "intermediate_size": 16},
    "bloom": _LAYERS,  # whose positions are in its attention, so it takes no tree
    "bert": {**_LAYERS, "intermediate_size": 16},
    "whisper": {**_BOTH, "d_model": 16, "init_std": 0.3},
    "speech_to_text": {**_BOTH, "d_model": 16, "init_std": 0.3, "conv_channels": 16},
}
OF_SPEECH = ("whisper", "speech_to_text")


def _write_tokenizer(folder):
    import tokenizers
    import transformers

    names = [*SPECIAL, *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())]
    own = tokenizers.Tokenizer(tokenizers.models.BPE({t: i for i, t in enumerate(names)}, []))
    own.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    made = transformers.PreTrainedTokenizerFast(tokenizer_object=own, eos_token=SPECIAL[0])
    made.save_pretrained(folder)
    return len(names)


def write_sentence_model(folder, family):
    import transformers

    tokens = {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0, "decoder_start_token_id": 1}
    settings = {**FAMILIES[family], **tokens, "initializer_range": 0.3}
    config = transformers.AutoConfig.for_model(
        family, vocab_size=_write_tokenizer(folder), **settings
    )
    torch.manual_seed(0)
    if family not in OF_SPEECH:
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        return folder
    transformers.AutoModelForSpeechSeq2Seq.from_config(config).save_pretrained(folder)
    if family == "whisper":
        transformers.WhisperFeatureExtractor().save_pretrained(folder)
        prompts = {"lang_to_id": {"<|en|>": 2, "<|de|>": 3}, "task_to_id": {"transcribe": 4}}
        transformers.GenerationConfig(is_multilingual=True, **prompts).save_pretrained(folder)
    else:
        transformers.Speech2TextFeatureExtractor().save_pretrained(folder)
    return folder


def sentence_keys(folder):
    """Those of a run with both features, whose lists are long even where the task is easy."""
    keys = ["scorespace=[bias,causal_lm,attention_model]", "space.pruning.beam=60"]
    for name, family in {"causal_lm": "gpt2", "attention_model": "whisper"}.items():
        model = write_sentence_model(folder / family, family)
        keys += [f"scorespace.{name}.{key}" for key in (f"model={model}", "beam=60", "size=4")]
    return [*keys, "scorespace.attention_model.padding=0.5"]
