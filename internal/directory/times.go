package directory

import (
	"fmt"
	"strings"
	"time"
)

// ParseTime reads a time that a person wrote. One without a zone is refused,
// since machines would disagree on it.
func ParseTime(text string) (time.Time, error) {
	spelt := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), " ", "T", 1)
	spelt = strings.ReplaceAll(strings.Replace(spelt, "UTC", "Z", 1), " ", "")
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07"} {
		// The zero time would stand for no end.
		if parsed, err := time.Parse(layout, spelt); err == nil && !parsed.IsZero() {
			return parsed.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a date and time with a zone; write it like 2030-01-31T17:00:00Z or 2030-01-31T18:00:00+01:00", text)
}

// parseLength reads a duration, which may be in days.
func parseLength(text string) (time.Duration, error) {
	spelt, scale := text, time.Duration(1)
	if days, inDays := strings.CutSuffix(text, "d"); inDays && strings.Trim(days, "0123456789") == "" && len(days) <= 5 {
		spelt, scale = days+"h", 24
	}
	length, err := time.ParseDuration(spelt)
	if err != nil || length <= 0 {
		return 0, fmt.Errorf("%q is not a length of time; write one above zero with its unit, such as 90m, 8h or 30d", text)
	}
	return length * scale, nil
}

// EndAfter returns the end of a length of time, such as 8h, that starts now.
func EndAfter(text string, now time.Time) (time.Time, error) {
	length, err := parseLength(text)
	if err != nil {
		return time.Time{}, err
	}
	if length < time.Minute {
		return now.Add(length).UTC().Truncate(time.Millisecond), nil
	}
	return now.Add(length).UTC().Truncate(time.Second), nil
}

// ParsePast reads a time, a date in UTC, or how long ago. It gives zero for empty text.
func ParsePast(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if length, err := parseLength(text); err == nil {
		return now.Add(-length), nil
	}
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return date, nil
	}
	at, err := ParseTime(text)
	if err != nil {
		return time.Time{}, fmt.Errorf("%w, or give a date, or how long ago, such as 8h", err)
	}
	return at, nil
}
