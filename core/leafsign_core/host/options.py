"""Commands that take no option's value in silence: a second value, or an empty name, is a usage error."""

import copy

import click

# An unset shell variable gives an empty value, which must not fall back to the default file or token.
_NEVER_EMPTY = ("DEVICE", "DIR", "FILE", "HEX", "ID", "NAME", "PATH", "PORT", "RECORD", "SHARE", "TCTI")


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        collecting = [_collecting(each) for each in self.params]
        given = click.Command(self.name, params=collecting).make_parser(ctx).parse_args(list(args))[0]
        for option in filter(_takes_value, self.params):
            values, name = given.get(option.name or "", ()), max(option.opts, key=len)
            if not option.multiple and len(set(values)) > 1:
                raise click.UsageError(f"{name} is given {len(values)} times, and takes one value", ctx)
            if "" in values and option.metavar in _NEVER_EMPTY:
                raise click.UsageError(f"the value of {name} is empty; is a variable unset?", ctx)
        return super().parse_args(ctx, args)


class Group(click.Group):
    command_class = Command


def _takes_value(parameter: click.Parameter) -> bool:
    return isinstance(parameter, click.Option) and not parameter.is_flag


def _collecting(parameter: click.Parameter) -> click.Parameter:
    twin = copy.copy(parameter)
    twin.multiple = _takes_value(parameter)
    return twin
