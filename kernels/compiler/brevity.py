"""A lowering that writes less LLVM code than Numba's for the commonest statements, with the same meaning."""

from typing import Any

from numba.core import cgutils, ir, ir_utils, lowering, types

from mcmc_engine.kernels.compiler import indexing


class BriefLower(lowering.Lower):
    def _is_plain(self, array: Any) -> bool:
        return indexing.is_plain(self.typeof(array.name)) and not self.context.enable_boundscheck

    def _indices(self, array: Any, index: Any) -> list[Any]:
        kind, value = self.typeof(index.name), self.loadvar(index.name)
        given = indexing.indices_in(self.context, self.builder, kind, value)
        return indexing.counted_from_start(self.builder, array, given)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "static_getitem" and expr.index_var is not None and self._is_plain(expr.value):
            return self.lower_getitem(resty, expr, expr.value, expr.index_var, self.fndesc.calltypes[expr])
        if expr.op == "getiter" and self._counts_up(expr.value):
            return self._counting_iterator(resty, self.loadvar(expr.value.name))
        return super().lower_expr(resty, expr)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, index_kind = self.typeof(value.name), types.unliteral(self.typeof(index.name))
        is_slice = index_kind == types.slice2_type
        if not (self._is_plain(value) and (is_slice or indexing.are_integers(index_kind))):
            return super().lower_getitem(resty, expr, value, index, signature)
        builder, array, found_kind = self.builder, self.loadvar(value.name), signature.return_type
        if is_slice:
            found = indexing.sliced(builder, array, kind.ndim, self.loadvar(index.name))
        elif isinstance(found_kind, types.Array):
            view_type = self.context.get_value_type(found_kind)
            found = indexing.subarray(builder, array, kind.ndim, self._indices(array, index), view_type)
        else:
            found = builder.load(indexing.address_of(builder, array, kind.ndim, self._indices(array, index)))
        self.incref(found_kind, found)
        return self.context.cast(builder, found, found_kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, index_kind, given = (self.typeof(each.name) for each in (target_var, index_var, value_var))
        count = len(index_kind) if isinstance(index_kind, types.BaseTuple) else 1
        is_element = self._is_plain(target_var) and indexing.are_integers(index_kind) and count == kind.ndim
        if not (is_element and isinstance(given, types.Number | types.Boolean)):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        array = self.loadvar(target_var.name)
        number = self.context.cast(self.builder, self.loadvar(value_var.name), given, kind.dtype)
        address = indexing.address_of(self.builder, array, kind.ndim, self._indices(array, index_var))
        return self.builder.store(number, address)

    def _counts_up(self, variable: Any) -> bool:
        """Whether it is a range of 64-bit integers that was made without a step."""
        made = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        if self.typeof(variable.name) != types.range_state64_type or getattr(made, "op", None) != "call":
            return False
        function = ir_utils.guard(ir_utils.get_definition, self.func_ir, made.func)
        is_range = isinstance(function, ir.Global) and function.value is range
        return is_range and made.vararg is None and len(made.args) < 3

    def _counting_iterator(self, kind: Any, bounds: Any) -> Any:
        """Numba's iterator: the address of the next number, the stop, the step and the count's address."""
        builder, iterator = self.builder, self.context.get_constant_undef(kind)
        start, stop = builder.extract_value(bounds, 0), builder.extract_value(bounds, 1)
        count = indexing.at_least_zero(builder, builder.sub(stop, start))
        next_at, count_at = (cgutils.alloca_once_value(builder, number) for number in (start, count))
        for place, member in enumerate((next_at, stop, start.type(1), count_at)):
            iterator = builder.insert_value(iterator, member, place)
        return iterator


class UncountedLower(BriefLower):
    """For a function that only borrows its arrays."""

    def incref(self, typ: Any, val: Any) -> None:
        pass

    def decref(self, typ: Any, val: Any) -> None:
        pass

    def delvar(self, name: str) -> None:
        pass
