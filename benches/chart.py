"""Draws the comparison as an SVG bar chart."""

WIDTH, LABELS, BARS, ROW = 640, 130, 440, 24


def draw(groups: dict[str, dict[str, float]]) -> str:
    longest = max(value for bars in groups.values() for value in bars.values())
    parts = ['<text x="12" y="24" font-weight="bold">CPU time a request, in µs (less is better)</text>']
    y = 32
    for title, bars in groups.items():
        y += ROW + 6
        parts.append(f'<text x="12" y="{y}" font-weight="bold" fill="#57606a">{title}</text>')
        for name, value in bars.items():
            y += ROW
            length = round(BARS * value / longest)
            colour = "#0969da" if name == "claimgate" else "#afb8c1"
            parts += [
                f'<text x="{LABELS - 8}" y="{y}" text-anchor="end">{name}</text>',
                f'<rect x="{LABELS}" y="{y - 14}" width="{length}" height="18" rx="2" fill="{colour}"/>',
                f'<text x="{LABELS + length + 6}" y="{y}">{value:.1f}</text>',
            ]
    size = f'width="{WIDTH}" height="{y + 16}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])
