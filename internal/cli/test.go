package cli

import "github.com/spf13/cobra"

func testCommand() *cobra.Command {
	return group("test", "Run requests with expected answers")
}
