package reason

import "net/http"

// How a question to the decision API can end, besides the ways of a check.
var (
	Searched = define("searched", http.StatusOK,
		"The decision API answered one page of a search.", "")
	BadQuestion = define("bad_question", http.StatusBadRequest,
		"A question to the decision API lacks a part, has one of the wrong type, names two scopes or is over a limit.",
		"Correct the application's request as the answer says.")
	UnknownAction = define("unknown_action", http.StatusForbidden,
		"The action in a question to the decision API is not a rule of the service's policy.",
		"Correct the action's name, or add the rule.")
)
