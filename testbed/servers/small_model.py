"""Downloads a small chat model from its makers, and writes it in llama.cpp's format to the given path."""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import safetensors
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
REVISION = "12fd25f77366fa6b3b4b768ec3050bf629380bac"
ARCHITECTURE = gguf.MODEL_ARCH.LLAMA

Config = dict[str, Any]
Weights = NDArray[np.float32]


def fetch(name: str) -> Path:
    return Path(hf_hub_download(MODEL, name, revision=REVISION))


def add_dimensions(out: gguf.GGUFWriter, config: Config) -> None:
    out.add_context_length(config["max_position_embeddings"])
    out.add_embedding_length(config["hidden_size"])
    out.add_feed_forward_length(config["intermediate_size"])
    out.add_block_count(config["num_hidden_layers"])
    out.add_head_count(config["num_attention_heads"])
    out.add_head_count_kv(config["num_key_value_heads"])
    out.add_layer_norm_rms_eps(config["rms_norm_eps"])
    out.add_rope_freq_base(config["rope_theta"])


def add_tokenizer(out: gguf.GGUFWriter, config: Config) -> None:
    tokenizer = json.loads(fetch("tokenizer.json").read_bytes())
    ids, markers = tokenizer["model"]["vocab"], {token["content"] for token in tokenizer["added_tokens"]}
    tokens = sorted(ids, key=ids.get)
    out.add_tokenizer_model("gpt2")
    out.add_tokenizer_pre("smollm")
    out.add_token_list(tokens)
    out.add_token_types([gguf.TokenType.CONTROL if token in markers else gguf.TokenType.NORMAL for token in tokens])
    out.add_token_merges(tokenizer["model"]["merges"])
    out.add_bos_token_id(config["bos_token_id"])
    out.add_eos_token_id(config["eos_token_id"])
    out.add_chat_template(json.loads(fetch("tokenizer_config.json").read_bytes())["chat_template"])


def from_bfloat16(data: bytes) -> Weights:
    """numpy lacks the type, which is the upper half of a float32."""
    return (np.frombuffer(data, "<u2").astype(np.uint32) << 16).view(np.float32)


def interleave_halves(weights: Weights, head_size: int) -> Weights:
    """The checkpoint rotates row i of a head with row i + head_size / 2, and llama.cpp rotates neighbours."""
    order = np.arange(head_size).reshape(2, -1).T.ravel()
    return weights.reshape(-1, head_size, weights.shape[1])[:, order].reshape(weights.shape)


def add_weights(out: gguf.GGUFWriter, config: Config) -> None:
    names = gguf.get_tensor_name_map(ARCHITECTURE, config["num_hidden_layers"])
    tensors = safetensors.deserialize(fetch("model.safetensors").read_bytes())  # type: ignore[no-untyped-call]
    for name, tensor in tensors:
        if tensor["dtype"] != "BF16":
            sys.exit(f"{name} of {MODEL} is {tensor['dtype']}, not BF16")
        weights = from_bfloat16(tensor["data"]).reshape(tensor["shape"])
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            weights = interleave_halves(weights, config["hidden_size"] // config["num_attention_heads"])
        # llama.cpp takes norms in full precision only.
        stored = weights if weights.ndim == 1 else weights.astype(np.float16)
        out.add_tensor(f"{names[name.removesuffix('.weight')]}.weight", stored)


def main(path: str) -> None:
    config = json.loads(fetch("config.json").read_bytes())
    out = gguf.GGUFWriter(path, gguf.MODEL_ARCH_NAMES[ARCHITECTURE])
    for add in [add_dimensions, add_tokenizer, add_weights]:
        add(out, config)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


if __name__ == "__main__":
    main(sys.argv[1])
