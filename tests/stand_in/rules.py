"""What CUDA refuses and the CPU allows, and which operations make the host wait."""

import functools
import os

import torch

_INDEXING = {"index", "index_put", "_index_put_impl", "_unsafe_index", "_unsafe_index_put"}
_TAKE_HOST_SCALARS = {"masked_fill", "fill", "index_fill", "where", "floor_divide", "rsub"}
_TAKE_HOST_TENSORS = {"copy", "_ctc_loss", "_pack_padded_sequence"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "convolution"}
# The host needs their values, or the size of their results.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"),
    *("unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
_ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}


class DeviceFault(RuntimeError):
    """Something that would fail on a GPU."""


class Operation:
    """What is known of one of ATen's operators. ``name`` is that of its out-of-place form."""

    def __init__(self, function):
        packet, full_name = function.overloadpacket, function.name()
        self.name, self.writes = packet.__name__.removesuffix("_"), function._schema.is_mutable
        aliases = [result.alias_info for result in function._schema.returns]
        changes_view = torch.Tag.inplace_view in function.tags and "resize" not in self.name
        self.is_view = changes_view or any(alias and not alias.is_write for alias in aliases)
        self.only_allocates = self.name in _ALLOCATING
        self.is_composite = torch._C._dispatch_has_kernel_for_dispatch_key(
            full_name, "CompositeImplicitAutograd"
        )
        self.has_cuda = torch._C._dispatch_has_computed_kernel_for_dispatch_key(full_name, "CUDA")
        forms = getattr(torch.ops.aten, self.name, packet)
        self.takes_host_scalars = (
            any(torch.Tag.pointwise in getattr(forms, form).tags for form in forms.overloads())
            or self.name in _TAKE_HOST_SCALARS
            or self.name.startswith("_foreach")
        )

    def _mixing(self, arguments, tensors):
        on_host = [tensor for tensor in tensors if not tensor.is_cuda]
        if self.name in _TAKE_HOST_TENSORS:
            return None
        if len({tensor.device for tensor in tensors if tensor.is_cuda}) > 1:
            return "its tensors are on two GPUs"
        if len(on_host) in (0, len(tensors)):
            return None
        if self.name in _INDEXING:
            values = arguments[2:3]
            is_mixed = not arguments[0].is_cuda or any(x.dim() and not x.is_cuda for x in values)
        else:
            is_mixed = not self.takes_host_scalars or any(tensor.dim() for tensor in on_host)
            is_mixed |= self.writes and not tensors[0].is_cuda
        return "its tensors are on the CPU and on a GPU" if is_mixed else None

    def _objection(self, arguments, options, tensors):
        if not self.has_cuda:
            return "it has no kernel for dense CUDA tensors, and the stand-in has no sparse ones"
        if (generator := options.get("generator")) is not None and not is_on_device(generator):
            return "its generator is the CPU's"
        if self.name in _PRODUCTS and not tensors[0].is_floating_point():
            return f"CUDA has no product of {tensors[0].dtype}"
        if self.name == "bmm" and tensors[0].shape[2] == 1 and torch_compiles_kernels():
            return "torch runs this outer product in Triton, and the node has no C compiler"
        if self.name == "linalg_lstsq" and options.get("driver") not in (None, "gels"):
            return "CUDA has only the driver gels"
        return self._mixing(arguments, tensors)

    def check(self, arguments, options, tensors):
        if objection := self._objection(arguments, options, tensors):
            given = ", ".join(f"{tuple(x.shape)} on {x.device}" for x in tensors[:4])
            raise DeviceFault(f"{self.name} of {given}: {objection}")

    def host_indices(self, arguments):
        """Those that torch would copy to the device."""
        indices = arguments[1] if self.name in _INDEXING else ()
        return [index for index in indices if index is not None and not index.is_cuda]

    def waits(self, arguments, options):
        if self.name in _INDEXING:
            return any(x is not None and x.is_cuda and x.dtype == torch.bool for x in arguments[1])
        if self.name == "repeat_interleave":
            return options.get("output_size") is None
        return self.name in _WAITING


operation = functools.cache(Operation)
device_generators = {}
"""By their address in C++, since an operator is handed a new Python object."""


def is_on_device(generator):
    return generator._cdata in device_generators


def torch_compiles_kernels():
    native = getattr(torch.backends, "python_native", None)
    switched_off = os.environ.get("TORCH_DISABLE_NATIVE_JIT") == "1"
    return native is not None and native.triton.enabled and not switched_off
