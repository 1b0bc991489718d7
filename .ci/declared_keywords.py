"""A Griffe extension, which shows the declared keywords of a function in the manual's reference."""

import inspect

import griffe


class DeclaredKeywords(griffe.Extension):
    """Take the signature and the docstring that `with_keywords` builds from the running code."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if not any(each.callable_path.endswith(".with_keywords") for each in func.decorators):
            return
        function = griffe.dynamic_import(func.path)
        func.docstring.value = inspect.getdoc(function)
        own = {each.name: each for each in func.parameters}
        func.parameters = griffe.Parameters(
            *(
                own.get(name)
                or griffe.Parameter(
                    name,
                    annotation=each.annotation,
                    kind=griffe.ParameterKind.keyword_only,
                    default=None if each.default is each.empty else repr(each.default),
                )
                for name, each in inspect.signature(function).parameters.items()
            )
        )
