package directory

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Export returns the directory as a file that restores it, owners included.
// Equal directories give equal files.
func (s *Snapshot) Export() *File {
	file := &File{AllowDangling: !s.isSound()}
	groups := map[string]int{}
	for entry := range s.Entries() {
		from := origin{Owner: entry.Owner}
		if from.Owner == Operator {
			from.Owner = ""
		}
		switch r := entry.Record.(type) {
		case Domain:
			file.Domains = append(file.Domains, domainItem{naming{r.ID, r.Name, r.Description}, unless(r.Enabled), from})
		case Project:
			file.Projects = append(file.Projects, projectItem{naming{r.ID, r.Name, r.Description}, r.DomainID, r.ParentID, unless(r.Enabled), from})
		case User:
			file.Users = append(file.Users, userItem{naming{r.ID, r.Name, r.Description}, r.DomainID, r.Email, r.DefaultProjectID, unless(r.Enabled), from})
		case Group:
			groups[r.ID] = len(file.Groups)
			file.Groups = append(file.Groups, groupItem{naming{r.ID, r.Name, r.Description}, r.DomainID, nil, from})
		case Membership:
			if i, exists := groups[r.GroupID]; exists && file.Groups[i].origin == from && r.ExpiresAt.IsZero() {
				file.Groups[i].Members = append(file.Groups[i].Members, r.UserID)
			} else {
				file.Memberships = append(file.Memberships, membershipItem{r.GroupID, r.UserID, expiring{endText(r.ExpiresAt)}, from})
			}
		case Role:
			file.Roles = append(file.Roles, roleItem{naming{r.ID, r.Name, r.Description}, r.DomainID, r.Implies, from})
		case Assignment:
			item := assignmentItem{r.RoleID, r.UserID, r.GroupID, r.ProjectID, r.DomainID, "", r.Inherited, expiring{endText(r.ExpiresAt)}, from}
			if r.System {
				item.System = "all"
			}
			file.Assignments = append(file.Assignments, item)
		case Mapping:
			file.Mappings = append(file.Mappings, mappingItem{r.ID, r.SchemaVersion, r.Rules, from})
		case Provider:
			file.Providers = append(file.Providers, providerItem{
				r.ID, r.Issuer, "", r.Protocols, r.Domains, r.DomainID, r.RemoteIDs, r.AuthorizationTTL, r.Description, unless(r.Enabled), from,
			})
		case Revocation:
			file.Revocations = append(file.Revocations, revocationItem{r.TokenID, r.ExpiresAt, from})
		case Block:
			if r.Serial != "" {
				r.Serial = "0x" + r.Serial
			}
			file.Blocks = append(file.Blocks, blockItem{r.UserID, r.SPIFFEID, r.Fingerprint, r.Issuer, r.Serial, r.Subject, r.Reason, expiring{endText(r.ExpiresAt)}, from})
		}
	}
	file.sort()
	return file
}

// unless leaves the key out where it has its default.
func unless(enabled bool) enabling {
	if enabled {
		return enabling{}
	}
	return enabling{&enabled}
}

// sort orders what a snapshot lists in no order.
func (f *File) sort() {
	for _, group := range f.Groups {
		slices.Sort(group.Members)
	}
	slices.SortFunc(f.Memberships, func(a, b membershipItem) int {
		return cmp.Or(strings.Compare(a.Group, b.Group), strings.Compare(a.User, b.User))
	})
	order := func(a *assignmentItem) []string {
		inheritance := ""
		if a.Inherited {
			inheritance = "inherited"
		}
		return []string{a.Group, a.User, a.System, a.Domain, a.Project, a.Role, inheritance}
	}
	slices.SortFunc(f.Assignments, func(a, b assignmentItem) int { return slices.Compare(order(&a), order(&b)) })
}

// WriteYAML writes the file with one record on each line, which suits grep and diff.
func (f *File) WriteYAML(w io.Writer) error {
	out := bufio.NewWriter(w)
	if reflect.ValueOf(*f).IsZero() {
		fmt.Fprintln(out, "{}")
	}
	var record bytes.Buffer
	encoder := json.NewEncoder(&record)
	encoder.SetEscapeHTML(false)
	for field, section := range reflect.ValueOf(*f).Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case section.IsZero():
			continue
		case section.Kind() == reflect.Bool:
			fmt.Fprintf(out, "%s: true\n", key)
			continue
		}
		fmt.Fprintf(out, "%s:\n", key)
		for i := range section.Len() {
			record.Reset()
			if err := encoder.Encode(section.Index(i).Interface()); err != nil {
				return err
			}
			if _, err := out.Write(appendFlow(append(out.AvailableBuffer(), "  - "...), record.Bytes())); err != nil {
				return err
			}
		}
	}
	return out.Flush()
}

// appendFlow rewrites compact JSON in YAML's flow style. The YAML encoder builds
// a tree of nodes first, which is slow at a million records.
func appendFlow(out, text []byte) []byte {
	for len(text) > 0 {
		length := 1
		switch text[0] {
		case '"':
			for ; text[length] != '"'; length++ {
				if text[length] == '\\' {
					length++
				}
			}
			length++
			out = appendScalar(out, text[:length])
		case ',', ':':
			out = append(out, text[0], ' ')
		default:
			out = append(out, text[0])
		}
		text = text[length:]
	}
	return out
}

// notText matches the words that some YAML reader takes for a boolean or null.
var notText = regexp.MustCompile(`^(?i:y|n|yes|no|on|off|true|false|null)$`)

// appendScalar writes a JSON string, in quotes unless it is a plain word.
func appendScalar(out, quoted []byte) []byte {
	text := quoted[1 : len(quoted)-1]
	if bytes.ContainsFunc(text, func(r rune) bool { return !isLetter(r) && !strings.ContainsRune("0123456789-_.", r) }) {
		// JSON has escapes that YAML lacks, and the other way round. Go's are all YAML's.
		var unquoted string
		_ = json.Unmarshal(quoted, &unquoted) // The encoder wrote it.
		return strconv.AppendQuote(out, unquoted)
	}
	if len(text) == 0 || !isLetter(rune(text[0])) || len(text) <= len("false") && notText.Match(text) {
		return append(out, quoted...)
	}
	return append(out, text...)
}

func isLetter(r rune) bool { return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' }
