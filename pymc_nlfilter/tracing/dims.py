"""XTensors, as the variables of `pymc.dims` are, in terms of plain tensors."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RNGConsumerOp


def has_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def is_computed(variable: Variable) -> bool:
    """Whether it is neither an input of its graph nor a random draw."""
    return variable.owner is not None and not isinstance(variable.owner.op, RNGConsumerOp)


def without_dims(variable: Variable) -> Variable:
    """A tensor whose graph holds no XTensor but the model's own variables, and so has a gradient.

    PyTensor's rewrite is applied to one node at a time, as it would copy those variables.
    """
    if not has_dims(variable):
        return variable
    if not is_computed(variable):
        return variable.values
    from pytensor.xtensor.basic import xtensor_from_tensor

    node, tensors, inputs = variable.owner, {}, []
    for given in node.inputs:
        if has_dims(given) or isinstance(given.type, pt.TensorType):
            tensor = without_dims(given)
            stand_in = tensor if isinstance(tensor, pt.TensorConstant) else tensor.type()
            tensors[stand_in] = tensor
            given = xtensor_from_tensor(stand_in, given.dims) if has_dims(given) else stand_in
        inputs.append(given)
    twin = node.op.make_node(*inputs).outputs[variable.index]
    lowered = rewrite_graph(twin.values, include=("lower_xtensor",))
    return graph_replace(lowered, tensors, strict=False)
