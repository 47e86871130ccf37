"""A stand-in for a CUDA device. It is no GPU: the CPU does the arithmetic, and only the rules are CUDA's.

A tensor is "on the device" if its storage carries a mark. Mixing the two kinds raises, as it does on
CUDA, and `waits` lists the places where the host would block. Backward passes and TorchScript are unseen.
"""

import traceback
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
READS = {"item", "tolist", "equal", "allclose", "__bool__", "__int__", "__float__", "__index__", "__format__"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"}
CHECKED_ON_HOST = {
    f"linalg_{name}" for name in ("cholesky", "inv", "solve", "eigh", "eigvalsh", "svd", "pinv")
}
MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "__set__", "_has_compatible_shallow_copy_type"}


def tensors(nest):
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, torch.Tensor)]


def is_marked(tensor):
    return hasattr(tensor.untyped_storage(), "on_device")


def mark(nest):
    for tensor in tensors(nest):
        tensor.untyped_storage().on_device = True
    return nest


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        self.on_device = torch.device(device).type == "cuda"
        return self

    def __init__(self, device="cpu"):
        pass


class PretendCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits, self.calls = [], []
        self.patches = [mock.patch("torch.Generator", Generator), mock.patch("torch.accelerator.synchronize")]

    def __enter__(self):
        for patch in self.patches:
            patch.start()
        return super().__enter__()

    def __exit__(self, *details):
        for patch in self.patches:
            patch.stop()
        return super().__exit__(*details)

    def wait(self, why):
        ours = (f for f, _ in traceback.walk_stack(None) if "kalmannet_ofdm" in f.f_globals["__name__"])
        frame = next(ours, None)
        self.waits.append(frame and f"{frame.f_globals['__name__']}:{frame.f_lineno} {why}")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name in ("_parse_to", "device", "backward", "grad"):
            return self.unseen(function, args, kwargs)
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self.move(name, args[0], args[1:], kwargs)
        if kwargs.get("device") is not None:
            return self.create(function, name, args, kwargs)
        given = tensors((args, kwargs))
        on_host = [tensor for tensor in given if not is_marked(tensor)]
        if len(on_host) == len(given) or name in MAY_MIX:
            return function(*args, **kwargs)
        self.enforce(name, args, kwargs, on_host)
        result = function(*args, **kwargs)
        kept = {tensor.untyped_storage().data_ptr() for tensor in on_host}
        mark([tensor for tensor in tensors(result) if tensor.untyped_storage().data_ptr() not in kept])
        self.calls.append((name, [tensor.shape for tensor in tensors(result)]))
        return result

    def unseen(self, function, args, kwargs):
        result = function(*args, **kwargs)
        return mark(result) if any(map(is_marked, tensors(args))) else result

    def attribute(self, getter, tensor):
        if not is_marked(tensor):
            return getter(tensor)
        answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        name = getattr(getter.__self__, "__name__", "")
        return answers[name] if name in answers else mark(getter(tensor))

    def move(self, name, tensor, args, kwargs):
        copy, dtype, there = kwargs.pop("copy", False), None, name == "cuda"
        if name == "to" and args and isinstance(args[0], torch.Tensor):
            dtype, there = args[0].dtype, is_marked(args[0])
        elif name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            there = is_marked(tensor) if device is None else device.type == "cuda"
        if there != is_marked(tensor):
            self.wait("copy")
        result = tensor.to(dtype or tensor.dtype, copy=copy or there != is_marked(tensor))
        return mark(result) if there else result

    def create(self, function, name, args, kwargs):
        there = torch.device(kwargs["device"]).type == "cuda"
        if kwargs.get("generator") is not None and getattr(kwargs["generator"], "on_device", False) != there:
            raise RuntimeError("the generator is on another device")
        result = function(*args, **{**kwargs, "device": "cpu" if there else kwargs["device"]})
        if name in ("tensor", "as_tensor") and there != any(map(is_marked, tensors(args))):
            self.wait("copy")
            result = result.clone()
        return mark(result) if there else result

    def enforce(self, name, args, kwargs, on_host):
        if name in ("__getitem__", "__setitem__"):
            if not is_marked(args[0]):
                raise RuntimeError("a CPU tensor is indexed by, or filled from, one on the device")
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            is_sent = any(isinstance(part, list) for part in index) or any(x.dim() for x in on_host)
            if is_sent or any(part.dtype == torch.bool for part in tensors(index)):
                self.wait("index")
        elif name in ("numpy", "__array__") and not kwargs.get("force"):
            raise RuntimeError("NumPy cannot read a tensor on the device")
        elif any(tensor.dim() for tensor in on_host):
            raise RuntimeError(f"{name} got tensors on two devices")
        elif name in READS | SIZED_BY_VALUES | CHECKED_ON_HOST | {"new_tensor"}:
            self.wait(name)
