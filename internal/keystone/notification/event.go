// Package notification reads what Keystone announces through oslo.messaging on RabbitMQ.
package notification

import (
	"encoding/json"
	"strings"
)

// maxID is the longest id that Keystone can have.
const maxID = 255

// Event says that something may have changed. Anyone who can publish can
// forge one, so it is a reason to ask Keystone and never an answer.
type Event struct {
	// Resource is as Keystone names it, such as "user", "role_assignment" or "OS-TRUST:trust".
	Resource string
	// Operation is "created", "updated", "disabled" or "deleted".
	Operation string
	// ID is the resource's. An assignment has none.
	ID string
	// UserID, GroupID, ProjectID and DomainID are an assignment's. In the basic
	// format, UserID is also the member who joined or left a group.
	UserID, GroupID, ProjectID, DomainID string
}

// parse reads a message of the driver messaging or messagingv2, in the basic or the CADF format.
func parse(body []byte) (Event, bool) {
	var message struct {
		Enveloped string                     `json:"oslo.message"`
		EventType string                     `json:"event_type"`
		Payload   map[string]json.RawMessage `json:"payload"`
	}
	err := json.Unmarshal(body, &message)
	if err == nil && message.Enveloped != "" {
		err = json.Unmarshal([]byte(message.Enveloped), &message)
	}
	parts := strings.Split(message.EventType, ".")
	if err != nil || len(parts) != 3 || parts[0] != "identity" {
		return Event{}, false
	}
	id := func(names ...string) string {
		for _, name := range names {
			var text string
			if json.Unmarshal(message.Payload[name], &text) == nil && len(text) <= maxID && strings.Trim(text, ".") != "" && !strings.Contains(text, "/") {
				return text
			}
		}
		return ""
	}
	return Event{
		Resource: parts[1], Operation: parts[2], ID: id("resource_info"),
		UserID: id("user", "actor_id"), GroupID: id("group"), ProjectID: id("project"), DomainID: id("domain"),
	}, true
}
