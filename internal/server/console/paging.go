package console

import (
	"iter"
	"maps"
	"strconv"

	g "maragu.dev/gomponents"
	h "maragu.dev/gomponents/html"
)

// pageSize is the most rows of one list.
const pageSize = 50

// paged returns the part of a list that a parameter of the visit asks for, and the links to its neighbours.
func paged[T any](v *visit, parameter string, all iter.Seq[T]) (shown []T, links g.Node) {
	current, _ := strconv.Atoi(v.query.Get(parameter))
	current = min(max(current, 1), 1<<24)
	skip, more := (current-1)*pageSize, false
	for item := range all {
		if skip > 0 {
			skip--
		} else if more = len(shown) == pageSize; more {
			break
		} else {
			shown = append(shown, item)
		}
	}
	if current == 1 && !more {
		return shown, nil
	}
	to := func(n int) string { return v.with(parameter, strconv.Itoa(n)) }
	return shown, h.Div(h.Class("actions"),
		g.If(current > 1, button(to(current-1), "Previous")), muted("Page "+number(current)), g.If(more, button(to(current+1), "Next")))
}

// with is the address of the visited page with other values, as pairs, for some parameters.
func (v *visit) with(pairs ...string) string {
	query := maps.Clone(v.query)
	for i := 0; i < len(pairs); i += 2 {
		if query.Set(pairs[i], pairs[i+1]); pairs[i+1] == "" {
			query.Del(pairs[i])
		}
	}
	return "?" + query.Encode()
}

func rowsOf[T any](items []T, cells func(T) []g.Node) [][]g.Node {
	rows := make([][]g.Node, len(items))
	for i, item := range items {
		rows[i] = cells(item)
	}
	return rows
}
