"""Writes the types and signatures of rustdoc's JSON as text that does not depend on private names."""

from typing import Any

Json = Any

STANDARD_CRATES = ("core", "alloc", "std")


def variant(value: Json) -> tuple[str, Json]:
    """Splits one of rustdoc's enums into its tag and its content."""
    if isinstance(value, str):
        return value, None
    ((tag, content),) = value.items()
    return tag, content


def angled(parts: list[str]) -> str:
    return f"<{', '.join(parts)}>" if parts else ""


class Renderer:
    """Renders what one crate's JSON holds. A form that it does not know is an error."""

    def __init__(self, crate: Json) -> None:
        self.paths: dict[str, Json] = crate["paths"]

    def name(self, item_id: int, written: str) -> str:
        """Gives an item's crate and name. The modules between them may be private, and may change."""
        known = self.paths.get(str(item_id))
        if known is None:
            return written.rsplit("::", 1)[-1]
        crate, *_, name = known["path"]
        if crate not in STANDARD_CRATES:
            # serde and futures define their traits in crates that they may rearrange.
            return f"{crate.removeprefix('cairnflow_').removesuffix('_core')}::{name}"
        # Several of the standard library's modules use these names.
        return f"{known['path'][1]}::{name}" if name in ("Error", "Result", "Write") else str(name)

    def path(self, path: Json) -> str:
        name = self.name(path["id"], path["path"])
        # With both arguments, a crate's alias is the standard type, and only an import tells them apart.
        if name.endswith("::Result") and path["args"] and len(path["args"]["angle_bracketed"]["args"]) == 2:
            name = "Result"
        return name + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        if arguments is None:
            return ""
        tag, content = variant(arguments)
        if tag == "parenthesized":
            return f"({self.types(content['inputs'])}){self.output(content['output'])}"
        parts = []
        for argument in content["args"]:
            tag, value = variant(argument)
            parts.append(self.type(value) if tag == "type" else value["expr"] if tag == "const" else value)
        for constraint in content["constraints"]:
            tag, value = variant(constraint["binding"])
            binding = f" = {self.type(value['type'])}" if tag == "equality" else f": {self.bounds(value)}"
            parts.append(constraint["name"] + binding)
        return angled(parts)

    def types(self, types: list[Json]) -> str:
        return ", ".join(map(self.type, types))

    def output(self, output: Json) -> str:
        return "" if output is None else f" -> {self.type(output)}"

    def type(self, type_: Json) -> str:
        tag, it = variant(type_)
        match tag:
            case "resolved_path":
                return self.path(it)
            case "generic" | "primitive":
                return str(it)
            case "tuple":
                return f"({self.types(it)}{',' if len(it) == 1 else ''})"
            case "slice":
                return f"[{self.type(it)}]"
            case "array":
                return f"[{self.type(it['type'])}; {it['len']}]"
            case "borrowed_ref":
                lifetime = f"{it['lifetime']} " if it["lifetime"] else ""
                return f"&{lifetime}{'mut ' if it['is_mutable'] else ''}{self.type(it['type'])}"
            case "raw_pointer":
                return f"*{'mut' if it['is_mutable'] else 'const'} {self.type(it['type'])}"
            case "impl_trait":
                return f"impl {self.bounds(it)}"
            case "dyn_trait":
                traits = sorted(self.path(each["trait"]) for each in it["traits"])
                return "dyn " + " + ".join(traits + ([it["lifetime"]] if it["lifetime"] else []))
            case "function_pointer":
                return "fn" + self.signature(it["sig"])
            case "qualified_path":
                trait = f" as {self.path(it['trait'])}" if it["trait"] else ""
                return f"<{self.type(it['self_type'])}{trait}>::{it['name']}{self.arguments(it['args'])}"
        raise ValueError(f"rustdoc has a kind of type that is not known here: {type_}")

    def bounds(self, bounds: list[Json]) -> str:
        parts = []
        for bound in bounds:
            tag, it = variant(bound)
            if tag == "trait_bound":
                parts.append(("?" if it["modifier"] == "maybe" else "") + self.path(it["trait"]))
            elif tag == "use":
                parts.append(f"use<{', '.join(variant(captured)[1] for captured in it)}>")
            else:
                parts.append(it)
        return " + ".join(sorted(parts))

    def generics(self, generics: Json) -> tuple[str, str]:
        """Gives the parameters, and a `where` clause with all bounds, wherever they were written."""
        parameters = []
        bounds: list[tuple[str, str]] = []
        for parameter in generics["params"]:
            name = parameter["name"]
            tag, it = variant(parameter["kind"])
            if tag == "lifetime":
                parameters.append(name)
                bounds += [(name, outlived) for outlived in it["outlives"]]
            elif tag == "const":
                parameters.append(f"const {name}: {self.type(it['type'])}")
            elif not it["is_synthetic"]:
                parameters.append(name + (f" = {self.type(it['default'])}" if it["default"] else ""))
                bounds += [(name, self.bounds([bound])) for bound in it["bounds"]]
        for predicate in generics["where_predicates"]:
            tag, it = variant(predicate)
            if tag == "lifetime_predicate":
                bounds += [(it["lifetime"], outlived) for outlived in it["outlives"]]
            else:
                bounds += [(self.type(it["type"]), self.bounds([bound])) for bound in it["bounds"]]
        clause = ", ".join(f"{subject}: {bound}" for subject, bound in sorted(set(bounds)))
        return angled(parameters), f" where {clause}" if clause else ""

    def signature(self, signature: Json) -> str:
        """Leaves out the names of the arguments, which no caller writes, but for `self`."""
        inputs = [("self: " if name == "self" else "") + self.type(type_) for name, type_ in signature["inputs"]]
        return f"({', '.join(inputs)}){self.output(signature['output'])}"

    def function(self, function: Json) -> str:
        parameters, clause = self.generics(function["generics"])
        words = [word for word in ("async", "unsafe") if function["header"][f"is_{word}"]]
        return " ".join([*words, "fn"]) + parameters + self.signature(function["sig"]) + clause
