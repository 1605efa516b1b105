"""Lists a crate's public API as lines, each of which is one thing that a program can count on.

Additions that break programs change a line too: an enum that can be matched exhaustively has a line
with all its variants, and a struct that can be built has one with all its fields.
"""

from render import Json, Renderer, variant

# No stable program can name these.
UNSTABLE_TRAITS = ("Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin")


class Listing:
    def __init__(self, crate: Json) -> None:
        self.index: dict[str, Json] = crate["index"]
        self.render = Renderer(crate)
        self.lines: set[str] = set()
        root = self.index[str(crate["root"])]
        self.add_item(root["name"].removeprefix("cairnflow_"), root)

    def items(self, ids: list[int | None]) -> list[Json]:
        """Private and hidden items are not in the index."""
        return [self.index[str(item_id)] for item_id in ids if str(item_id) in self.index]

    def add(self, path: str, fact: str) -> None:
        self.lines.add(f"{path} {fact}")

    def add_item(self, path: str, item: Json) -> None:
        kind, it = variant(item["inner"])
        match kind:
            case "module":
                self.add(path, "mod")
                self.add_members(path, it["items"])
            case "function":
                self.add(path, self.render.function(it))
                if it["header"]["is_const"]:
                    self.add(path, "is const")
            case "struct":
                self.add(path, "struct" + "".join(self.render.generics(it["generics"])))
                self.add_fields(path, item, it["kind"])
                self.add_impls(path, it["impls"])
            case "enum":
                self.add_enum(path, item, it)
                self.add_impls(path, it["impls"])
            case "trait":
                self.add_trait(path, it)
            case "type_alias":
                generics = "".join(self.render.generics(it["generics"]))
                self.add(path, f"type{generics} = {self.render.type(it['type'])}")
            case "assoc_type":
                generics = "".join(self.render.generics(it["generics"]))
                self.add(path, f"type{generics}: {self.render.bounds(it['bounds'])}")
            case "constant" | "assoc_const":
                self.add(path, f"const {self.render.type(it['type'])}")
            case "static":
                self.add(path, f"static {self.render.type(it['type'])}")
            case "macro":
                self.add(path, "macro")
            case _:
                raise ValueError(f"{path} is a kind of item that is not known here: {kind}")

    def add_members(self, path: str, ids: list[int | None]) -> None:
        for member in self.items(ids):
            kind, it = variant(member["inner"])
            if kind == "extern_crate":
                self.add(f"{path}::{member['name']}", f"= {it['name']}")
            elif kind != "use":
                self.add_item(f"{path}::{member['name']}", member)
            elif str(it["id"]) not in self.index:
                known = self.render.paths.get(str(it["id"]))
                is_crate = known is not None and len(known["path"]) == 1
                target = it["source"] if is_crate else self.render.name(it["id"], it["source"])
                self.add(f"{path}::{'*' if it['is_glob'] else it['name']}", f"= {target}")
            elif it["is_glob"]:
                self.add_members(path, self.index[str(it["id"])]["inner"]["module"]["items"])
            else:
                self.add_item(f"{path}::{it['name']}", self.index[str(it["id"])])

    def add_fields(self, path: str, item: Json, shape: Json) -> None:
        kind, it = variant(shape)
        if it is None:
            ids, is_whole, form = [], True, "a unit"
        elif kind == "tuple":
            ids, is_whole, form = it, None not in it, "a tuple"
        else:
            ids, is_whole, form = it["fields"], not it["has_stripped_fields"], "a struct"
        fields = self.items(ids)
        for field in fields:
            self.add(f"{path}.{field['name']}", self.render.type(field["inner"]["struct_field"]))
        if is_whole and "non_exhaustive" not in item["attrs"]:
            self.add(path, f"can be built as {form} of [{', '.join(sorted(field['name'] for field in fields))}]")

    def add_enum(self, path: str, item: Json, it: Json) -> None:
        self.add(path, "enum" + "".join(self.render.generics(it["generics"])))
        variants = self.items(it["variants"])
        can_be_cast = all(each["inner"]["variant"]["kind"] == "plain" for each in variants)
        number = -1
        for each in variants:
            name, inner = f"{path}::{each['name']}", each["inner"]["variant"]
            self.add(name, "variant")
            self.add_fields(name, each, inner["kind"])
            number = int(inner["discriminant"]["value"]) if inner["discriminant"] else number + 1
            if can_be_cast:
                self.add(name, f"casts to {number}")
        if not it["has_stripped_variants"] and "non_exhaustive" not in item["attrs"]:
            self.add(path, f"has only [{', '.join(sorted(each['name'] for each in variants))}]")

    def add_trait(self, path: str, it: Json) -> None:
        parameters, clause = self.render.generics(it["generics"])
        unsafe = "unsafe " if it["is_unsafe"] else ""
        self.add(path, f"{unsafe}trait{parameters}: {self.render.bounds(it['bounds'])}{clause}")
        self.add(path, "can be implemented")
        if it["is_dyn_compatible"]:
            self.add(path, "is dyn compatible")
        for member in self.items(it["items"]):
            self.add_item(f"{path}::{member['name']}", member)
            kind, inner = variant(member["inner"])
            if not inner[{"function": "has_body", "assoc_type": "type", "assoc_const": "value"}[kind]]:
                self.add(path, f"requires {member['name']}")
        # Those for the crate's own types are listed with the types, unless these are private.
        for implementation in self.items(it["implementations"]):
            inner = implementation["inner"]["impl"]
            target = inner["for"].get("resolved_path")
            if target is None or self.render.paths.get(str(target["id"]), {}).get("crate_id", 0) != 0:
                self.add_impls(path, [implementation["id"]])

    def add_impls(self, path: str, ids: list[int | None]) -> None:
        for implementation in self.items(ids):
            it = implementation["inner"]["impl"]
            if it["blanket_impl"] or it["is_negative"]:
                continue
            parameters, clause = self.render.generics(it["generics"])
            target = self.render.type(it["for"])
            if it["trait"] is None:
                for member in self.items(it["items"]):
                    self.add_item(f"{path}::{member['name']}", member)
                    if "<" in target:
                        self.add(f"{path}::{member['name']}", f"is in impl{parameters} {target}{clause}")
                continue
            trait = self.render.path(it["trait"])
            if trait in UNSTABLE_TRAITS:
                continue
            is_plain = not parameters and target.endswith("::" + path.rsplit("::", 1)[-1])
            header = f"impl {trait}" if is_plain else f"impl{parameters} {trait} for {target}{clause}"
            self.add(path, header)
            for member in self.items(it["items"]):
                if associated := member["inner"].get("assoc_type"):
                    self.add(path, f"{header} has {member['name']} = {self.render.type(associated['type'])}")
