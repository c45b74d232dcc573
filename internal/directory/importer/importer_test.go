package importer_test

import (
	"os"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/importer"
)

func TestImporter(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "importer")
}

var company = devca.Must(directory.Empty().With(devca.Must(directory.Parse("company.yaml", []byte(`
domains: [{id: d1, name: Acme}, {id: d2, name: Other}]
projects: [{id: p1, name: shop, domain_id: d1}, {id: p2, name: shop, domain_id: d2}]
users:
  - {id: u1, name: alex@example.com, domain_id: d1}
  - {id: u2, name: blake, domain_id: d1, email: b@example.com, enabled: false}
groups: [{id: g1, name: ops, domain_id: d1}]
roles: [{id: r1, name: admin}, {id: r2, name: admin, domain_id: d1}]
assignments: [{role: r1, user: u2, project: p1, expires_at: 2200-01-01T00:00:00Z}]
`)))))

func plan(zone *time.Location, files ...string) (changes []string, err error) {
	tables := importer.Import{Owner: directory.Operator, Zone: zone}
	for _, text := range files {
		if err := tables.Read("f", []byte(text)); err != nil {
			return nil, err
		}
	}
	planned, err := tables.Plan(company)
	for _, change := range planned {
		changes = append(changes, company.Summarise(change).Text)
	}
	return changes, err
}

const alexOnShop = `create assignment of role "r1" to user "u1" on project "p1"`

var _ = Describe("An import", func() {
	DescribeTable("reads a role assignment list", func(text string) {
		Expect(plan(nil, text)).To(ConsistOf(alexOnShop,
			`create assignment of role "r2" to group "g1" below domain "d1"`, `create assignment of role "r1" to user "u1" on the system`))
		Expect(importer.IsTable([]byte(text))).To(BeTrue())
	},
		Entry("in CSV", `"Role","User","Group","Project","Domain","System","Inherited"
"r1","u1","","p1","","",False
"r2","","g1","","d1","",True
"r1","u1","","","","all",False
`),
		Entry("in CSV with --names", `"Role","User","Group","Project","Domain","System","Inherited"
"admin","alex@example.com@Acme","","shop@Acme","","",False
"admin@Acme","","ops@Acme","","Acme","",True
"admin","alex@example.com@Acme","","","","all",False
`),
		Entry("in JSON with --names", `[
{"Role": "admin", "User": "alex@example.com@Acme", "Group": "", "Project": "shop@Acme", "Domain": "", "System": "", "Inherited": false},
{"Role": "admin@Acme", "User": "", "Group": "ops@Acme", "Project": "", "Domain": "Acme", "System": "", "Inherited": true},
{"Role": "admin", "User": "alex@example.com@Acme", "Group": null, "System": "all"}]`),
	)

	DescribeTable("reads a table", func(text string) { Expect(plan(nil, text)).To(ConsistOf(alexOnShop)) },
		Entry("as Excel saves it in Europe", "\ufeffsep=;\r\nRole;User;Project;\r\nr1;u1;p1;\r\n;;;\r\n"),
		Entry("with tabs, a title and spaces", "Roles, March\n\n ROLE \tUser ID\tproject_id\tNotes\nr1\u00a0\t u1\tp1\t\"two\nlines\""),
		Entry("that is two joined", "role,user,project\nr1,u1,p1\nrole,user,project\nr1,u1,p1"),
		Entry("of JSON lines", `{"role": "r1", "user": "u1", "project": "shop", "project_domain": "Acme"}`+"\n"),
	)

	It("changes only what a table gives, and lets one table name the users of another", func() {
		Expect(plan(nil, "group,user\nops,casey", "role,user,project\nr1,u2,p1", "name,domain,description,email\nblake,Acme,On leave,\ncasey,Other,,")).To(ConsistOf(
			`update user "u2" (description: none -> "On leave")`, `create user "casey"`, `create membership of user "casey" in group "g1"`))
	})

	It("takes a name for the same whether its accents are composed or apart", func() {
		Expect(plan(nil, "name,domain\nZoe\u0308,Acme", "group,user\nops,Zoe\u0308\nops,Zo\u00eb")).To(ConsistOf(
			"create user \"Zo\u00eb\"", "create membership of user \"Zo\u00eb\" in group \"g1\""))
	})

	It("reads each sheet of a workbook, with its numbers, dates and merged cells", func() {
		workbook := string(devca.Must(os.ReadFile("testdata/team.xlsx")))
		Expect(plan(nil, workbook)).Error().To(MatchError(ContainSubstring(`sheet "Roles": row 4, column D (Expires): 2200-01-31 17:30:00 has no time zone`)))
		Expect(plan(time.FixedZone("", 3600), workbook)).To(ConsistOf(`create user "1001"`, `create user "007"`,
			`create assignment of role "r1" to user "1001" on project "p1" until 2200-01-31T16:30:00Z`,
			`create assignment of role "r1" to user "007" on project "p1" until 2200-01-31T16:30:00Z`))
	})

	It("names the row and column of each mistake, and plans nothing", func() {
		changes, err := plan(nil, "role,user,project,inherited,expires_at,notes\nr1,u1,p1,,,\"a\nb\"\n\nadmn,u1,shop\nr1,,p1,maybe,01/02/2200")
		Expect(changes).To(BeEmpty())
		Expect(err).To(MatchError(MatchRegexp(`^f: row 4, column A \(role\): role "admn" does not exist.*
f: row 4, column C \(project\): 2 domains have.*
f: row 5, column B \(user\): fill in.*
f: row 5, column D \(inherited\): "maybe".*
f: row 5, column E \(expires_at\): "01/02/2200" is not`)))
	})

	DescribeTable("refuses", func(text, want string) { Expect(plan(nil, text)).Error().To(MatchError(ContainSubstring(want))) },
		Entry("a column that may limit a grant", "role,user,project,Valid to\nr1,u1,p1,May", "column D (Valid to) is not one"),
		Entry("a misspelt heading", "role,user,project,expirs\nr1,u1,p1,", `did you mean "expires"`),
		Entry("a table without headings", "r1,u1,p1", "no row has the headings"),
		Entry("a row with too many cells", "name,domain\nDoe, Jo,Acme", "row 2, column C"),
		Entry("a quote that takes in later rows", "name,domain,description\na,Acme,\"open\nb,Acme,x", "row 2, column C: a quote"),
		Entry("an id that was rounded", "id,domain\n1.23457E+17,Acme", "rounded"),
		Entry("an id that became a fraction", "id,domain\n1001.0,Acme", "format the column as text"),
		Entry("a user listed twice, differently", "name,domain,enabled\na,Acme,yes\na,Acme,no", "row 3"),
		Entry("a legacy code page", "name,domain\nRen\xe9,Acme", "UTF-8"),
		Entry("JSON that is cut short", `[{"name": "a"}`, "cut short"),
		Entry("an old workbook", "\xd0\xcf\x11\xe0", "save it as .xlsx"),
		Entry("a damaged workbook", "PK\x03\x04", "cannot be read as an .xlsx"),
	)
})
