AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Turns Stripe's webhooks into one entitlement row per organization.

# `entitlements deploy` copies each Description into entitlements.toml, as a comment.
Parameters:
  Size:
    Type: String
    AllowedValues: [small, dev, prod]
    Default: dev
    Description: For the stack's own database, small has no proxy and needs RDS's CA bundle, dev has a proxy, and prod runs in two zones. A change to or from small converts the storage, which can take hours.
  StripeLivemode:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: Set it to true for a live Stripe account, and to false for a sandbox.
  UnknownCustomers:
    Type: String
    AllowedValues: [fail, ignore]
    Default: fail
    Description: With fail, a checkout by a customer of no organization is an error. Set it to ignore if other products sell through the same Stripe account.
  AlarmEmail:
    Type: String
    Default: ""
    Description: This address gets the alarms, once its owner has confirmed by mail. It may be blank.
  EventBusName:
    Type: String
    AllowedPattern: '[\w./-]{0,256}'
    ConstraintDescription: must be the name of a bus in this account and region, and not its ARN
    Default: ""
    Description: Change events go to the existing EventBridge bus of this name, which must not be an ARN. If it is blank, none are sent.
  VpcId:
    Type: String
    Default: ""
    Description: The functions run in this VPC of yours. If it is blank, a stack that makes its own database makes a VPC too.
  SubnetIds:
    Type: String
    Default: ""
    Description: With VpcId, list its private subnets with commas between. They must be in two zones or more, and have NAT.
  AvailabilityZones:
    Type: String
    AllowedPattern: ([a-z0-9-]+,[a-z0-9-]+)?
    Default: ""
    Description: A new VPC uses these two zones, such as us-east-1a,us-east-1b, or else the region's first two, for good. RDS Proxy is not offered in use1-az3 or usw1-az2.
  Architecture:
    Type: String
    AllowedValues: [arm64, x86_64]
    Default: arm64
    Description: The functions run on this kind of processor. arm64 costs less than x86_64.
  PostgresVersion:
    Type: String
    AllowedPattern: 16(\.\d+)?
    Default: "16"
    Description: The stack's own database has this version, and 16 lets RDS choose the minor one. A restored database keeps its snapshot's version.
  DatabaseSnapshot:
    Type: String
    Default: ""
    Description: Naming an RDS snapshot replaces the stack's own database with it. Keep the name from then on, because clearing it is refused.

  DatabaseHost:
    Type: String
    Default: ""
    Description: The stack uses the Postgres that you already have at this host. If it is blank, the stack makes its own database.
  DatabasePort:
    Type: String
    AllowedPattern: \d{1,5}
    Default: "5432"
    Description: With DatabaseHost, this is its port.
  DatabaseName:
    Type: String
    MinLength: 1
    Default: postgres
    Description: With DatabaseHost, this is the database to use there.
  DatabaseSchema:
    Type: String
    AllowedPattern: (?!pg_|public$)[a-z_][a-z0-9_]{0,39}
    ConstraintDescription: must be up to 40 lower-case letters, digits and underscores, and not public
    Default: entitlements
    Description: With DatabaseHost, this schema is for this stack alone. It is created if it is missing.
  DatabaseOwnerSecretArn:
    Type: String
    AllowedPattern: (arn:[\w-]+:secretsmanager:.+-\w{6})?
    ConstraintDescription: must be the whole ARN of a secret in Secrets Manager
    Default: ""
    Description: With DatabaseHost, this secret in Secrets Manager holds the username and password of the schema's owner.
  DatabaseSecurityGroupId:
    Type: String
    Default: ""
    Description: With DatabaseHost and VpcId, this is the database's security group. The stack adds a rule that lets the functions in.
  DatabaseLogins:
    Type: String
    AllowedValues: [per-function, owner]
    Default: per-function
    Description: With DatabaseHost, each function gets a role of its own. Set it to owner if the owner may not create roles, and all functions use its login.
  DatabaseConnections:
    Type: Number
    MinValue: 10
    Default: 40
    Description: With DatabaseHost, the stack opens at most this many connections there. Keep it well below what your own application leaves free.
  DatabaseUserSuffix:
    Type: String
    AllowedPattern: (\.[a-z0-9]+)?
    Default: ""
    Description: For Supabase's pooler, set it to a dot and the project's id.

  Billing:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: Setting it to true adds the billing function, which opens Stripe's Checkout and portal, and changes and cancels subscriptions. Setting it back deletes the stored billing key.
  Usage:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: Setting it to true adds the usage function, which enforces seats, counts and quotas.
  Api:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: Setting it to true adds an HTTP API with keys of its own, for callers without AWS credentials. Setting it back gives up the API's URL.
  SqlReader:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: Setting it to true adds a read-only SQL login for the three public tables.

  ReadConcurrency:
    Type: Number
    MinValue: 0
    Default: 0
    Description: This much of Lambda's concurrency is reserved for the read function, which then gets no more. 0 reserves none and sets no limit, which is all that a new account's quota allows.
  WebhookRateLimit:
    Type: String
    AllowedPattern: ([1-9]\d{0,3})?
    ConstraintDescription: must be blank, or a whole number from 1 to 9999
    Default: ""
    Description: The webhook takes this many requests a second, and Stripe retries the rest. Blank means 100, or 10 with Size small.
  ApiRateLimit:
    Type: String
    AllowedPattern: ([1-9]\d{0,3})?
    ConstraintDescription: must be blank, or a whole number from 1 to 9999
    Default: ""
    Description: The HTTP API takes this many requests a second. Blank means 200, or 20 with Size small.
  DatabaseInstanceClass:
    Type: String
    AllowedPattern: (db\.[a-z0-9-]+\.[a-z0-9]+)?
    ConstraintDescription: must be blank, or an instance class of RDS such as db.m7g.large
    Default: ""
    Description: The stack's own database runs on this instance class, and a change restarts it. Blank means db.t4g.micro, or db.t4g.small with Size prod.
  DatabaseMaxStorage:
    Type: String
    AllowedPattern: ([3-9]\d|[1-9]\d{2,4})?
    ConstraintDescription: must be blank, or a whole number of GB from 30 up
    Default: ""
    Description: The storage of the stack's own database grows by itself up to this many GB. Blank means 200, or a fixed 20 with Size small.

Rules:
  OwnVpcNeedsSubnets:
    RuleCondition: !Not [!Equals [!Ref VpcId, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SubnetIds, ""]]
        AssertDescription: VpcId needs SubnetIds.
  WithoutVpc:
    RuleCondition: !Equals [!Ref VpcId, ""]
    Assertions:
      - Assert: !Equals [!Ref DatabaseSecurityGroupId, ""]
        AssertDescription: DatabaseSecurityGroupId needs VpcId and SubnetIds.
      - Assert: !Equals [!Ref SubnetIds, ""]
        AssertDescription: SubnetIds needs VpcId.
  ExistingDatabase:
    RuleCondition: !Not [!Equals [!Ref DatabaseHost, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref DatabaseOwnerSecretArn, ""]]
        AssertDescription: DatabaseHost needs DatabaseOwnerSecretArn.
      - Assert: !Equals [!Ref DatabaseSnapshot, ""]
        AssertDescription: DatabaseSnapshot is for the stack's own database, not with DatabaseHost.
  OwnDatabase:
    RuleCondition: !Equals [!Ref DatabaseHost, ""]
    Assertions:
      - Assert: !And
          - !Equals [!Ref DatabaseOwnerSecretArn, ""]
          - !Equals [!Ref DatabaseSecurityGroupId, ""]
          - !Equals [!Ref DatabaseUserSuffix, ""]
          - !Equals [!Ref DatabaseLogins, per-function]
          - !Equals [!Ref DatabaseName, postgres]
          - !Equals [!Ref DatabaseSchema, entitlements]
        AssertDescription: The settings of an existing database need DatabaseHost.

Conditions:
  OwnDatabase: !Equals [!Ref DatabaseHost, ""]
  GivenVpc: !Not [!Equals [!Ref VpcId, ""]]
  NewVpc: !And [!Condition OwnDatabase, !Not [!Condition GivenVpc]]
  InVpc: !Or [!Condition OwnDatabase, !Condition GivenVpc]
  Small: !And [!Condition OwnDatabase, !Equals [!Ref Size, small]]
  HasProxy: !And [!Condition OwnDatabase, !Not [!Equals [!Ref Size, small]]]
  SharesOneLogin: !Equals [!Ref DatabaseLogins, owner]
  HasBilling: !Equals [!Ref Billing, "true"]
  HasUsage: !Equals [!Ref Usage, "true"]
  HasApi: !Equals [!Ref Api, "true"]
  HasSqlReader: !Equals [!Ref SqlReader, "true"]
  ReservesReads: !Not [!Equals [!Ref ReadConcurrency, "0"]]
  GivenWebhookRate: !Not [!Equals [!Ref WebhookRateLimit, ""]]
  GivenApiRate: !Not [!Equals [!Ref ApiRateLimit, ""]]
  Publishes: !Not [!Equals [!Ref EventBusName, ""]]

Globals:
  Function:
    Runtime: python3.13
    Handler: app.lambda_handler
    Architectures: [!Ref Architecture]
    MemorySize: 512 # chosen for the CPU, which grows with it; each function uses under 128 MB
    Layers: [!Ref SharedLayer]
    LoggingConfig:
      LogGroup: !Ref FunctionLogs
    VpcConfig: !If
      - InVpc
      - SecurityGroupIds: [!GetAtt Database.Outputs.ClientSecurityGroup]
        SubnetIds: !Split [",", !GetAtt Database.Outputs.SubnetIds]
      - !Ref AWS::NoValue
    Environment:
      # The empty variables, here and below, are for `sam local invoke --env-vars`, which can only
      # override what is declared. Deployed functions read Secrets Manager.
      Variables:
        POWERTOOLS_SERVICE_NAME: !Ref AWS::StackName
        DATABASE_HOST: !GetAtt Database.Outputs.Host
        DATABASE_PORT: !If [OwnDatabase, "5432", !Ref DatabasePort]
        DATABASE_NAME: !If [OwnDatabase, entitlements, !Ref DatabaseName]
        DATABASE_SCHEMA: !If [OwnDatabase, public, !Ref DatabaseSchema]
        # RDS Proxy keeps prepared statements. An existing database's pooler may not.
        DATABASE_PREPARE: !If [OwnDatabase, "true", "false"]
        # Size=small has no proxy, and its db.t4g.micro allows about 80 connections. The other sizes
        # need no figure, because their proxy enforces a limit of its own.
        DATABASE_CONNECTIONS: !If [OwnDatabase, !If [Small, "64", ""], !Ref DatabaseConnections]
        # When the functions share one login, Postgres cannot limit each one's connections by its
        # role. So the functions listed here divide the connections among themselves.
        DATABASE_SHARED_BY: !If
          - SharesOneLogin
          - !Join
            - " "
            - - webhook read register admin
              - !If [HasBilling, billing, ""]
              - !If [HasUsage, usage, ""]
              - !If [HasApi, api, ""]
              - !If [HasSqlReader, sql, ""]
          - ""
        DATABASE_CA_FILE: "" # blank trusts the public CAs, and any CA file in layers/shared
        DATABASE_URL: ""

Resources:
  # ---- The webhook's gateway -------------------------------------------------------------------

  WebhookApi:
    Type: AWS::Serverless::HttpApi
    Properties:
      DefaultRouteSettings: # Stripe retries a 429
        ThrottlingRateLimit: !If [GivenWebhookRate, !Ref WebhookRateLimit, !If [Small, 10, 100]]
        ThrottlingBurstLimit: !If [GivenWebhookRate, !Ref WebhookRateLimit, !If [Small, 15, 200]]
      AccessLogSettings:
        DestinationArn: !GetAtt GatewayLogs.Arn
        Format: !Sub >-
          {"service":"${AWS::StackName}","requestId":"$context.requestId","time":"$context.requestTime","sourceIp":"$context.identity.sourceIp","route":"$context.routeKey","status":"$context.status","latency":"$context.responseLatency","error":"$context.integrationErrorMessage"}

  # ---- The functions. Each has its own IAM role and its own database role. --------------------

  WebhookFunction:
    Type: AWS::Serverless::Function
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-webhook
      CodeUri: functions/webhook
      Timeout: 28 # API Gateway gives up at 30
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.WebhookLogin
          DATABASE_SHARE: webhook
          STRIPE_WEBHOOK_SECRETS_ARN: !Ref StripeSigningSecret
          STRIPE_API_KEY_ARN: !Ref StripeApiKey
          STRIPE_LIVEMODE: !Ref StripeLivemode
          UNKNOWN_CUSTOMERS: !Ref UnknownCustomers
          EVENT_BUS_NAME: !Ref EventBusName
          STRIPE_WEBHOOK_SECRETS: ""
          STRIPE_API_KEY: ""
          STRIPE_API_BASE: ""
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource:
                - !GetAtt Database.Outputs.WebhookLogin
                - !Ref StripeSigningSecret
                - !Ref StripeApiKey
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs
      Events:
        Stripe:
          Type: HttpApi
          Properties:
            ApiId: !Ref WebhookApi
            Method: POST
            Path: /webhooks/stripe
            PayloadFormatVersion: "2.0"

  ReadFunction:
    Type: AWS::Serverless::Function
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-read
      CodeUri: functions/read
      ReservedConcurrentExecutions: !If [ReservesReads, !Ref ReadConcurrency, !Ref AWS::NoValue]
      Timeout: 20
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.ReadLogin
          DATABASE_SHARE: read
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.ReadLogin]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs

  RegisterFunction:
    Type: AWS::Serverless::Function
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-register
      CodeUri: functions/register
      Timeout: 20
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.RegisterLogin
          DATABASE_SHARE: register
          EVENT_BUS_NAME: !Ref EventBusName
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.RegisterLogin]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs

  AdminFunction:
    Type: AWS::Serverless::Function
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-admin
      CodeUri: functions/admin
      Timeout: 300
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.AdminLogin
          DATABASE_SHARE: admin
          STRIPE_API_KEY_ARN: !Ref StripeApiKey
          STRIPE_LIVEMODE: !Ref StripeLivemode
          UNKNOWN_CUSTOMERS: !Ref UnknownCustomers
          EVENT_BUS_NAME: !Ref EventBusName
          USAGE_ENABLED: !Ref Usage
          MIGRATE_FUNCTION: !Ref MigrateFunction
          BILLING_FUNCTION: !If [HasBilling, !Ref BillingFunction, ""] # for `doctor`
          FUNCTIONS_TO_WAKE: !If # Lambda makes an unused function inactive only if it is in a VPC
            - InVpc
            - !Join
              - " "
              - - !Ref WebhookFunction
                - !Ref ReadFunction
                - !Ref RegisterFunction
                - !Ref MigrateFunction
                - !If [HasBilling, !Ref BillingFunction, ""]
                - !If [HasUsage, !Ref UsageFunction, ""]
                - !If [HasApi, !Ref ApiFunction, ""]
            - ""
          WEBHOOK_URL: !Sub https://${WebhookApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}/webhooks/stripe
          STRIPE_API_KEY: ""
          STRIPE_API_BASE: ""
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.AdminLogin, !Ref StripeApiKey]
            - Effect: Allow
              Action: lambda:InvokeFunction
              Resource:
                - !GetAtt WebhookFunction.Arn
                - !GetAtt ReadFunction.Arn
                - !GetAtt RegisterFunction.Arn
                - !GetAtt MigrateFunction.Arn
                - !If [HasBilling, !GetAtt BillingFunction.Arn, !Ref AWS::NoValue]
                - !If [HasUsage, !GetAtt UsageFunction.Arn, !Ref AWS::NoValue]
                - !If [HasApi, !GetAtt ApiFunction.Arn, !Ref AWS::NoValue]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs
        - !If
          - Publishes
          - Statement:
              - Effect: Allow
                Action: [events:PutEvents, events:DescribeEventBus]
                Resource: !Sub arn:${AWS::Partition}:events:${AWS::Region}:${AWS::AccountId}:event-bus/${EventBusName}
          - !Ref AWS::NoValue
      Events:
        Sweep:
          Type: Schedule
          Properties:
            Schedule: rate(1 minute)
            Input: '{"action": "sweep"}'
        NightlyReconcile:
          Type: Schedule
          Properties:
            Schedule: cron(17 3 * * ? *)
            Input: '{"action": "reconcile", "background": true}'

  SharedLayer:
    Type: AWS::Serverless::LayerVersion
    Metadata:
      BuildMethod: makefile # layers/shared/Makefile, run from this folder
      WorkingDirectory: .
    Properties:
      LayerName: !Sub ${AWS::StackName}-shared
      ContentUri: layers/shared
      RetentionPolicy: Delete # an old version is deleted only after the update has succeeded
      CompatibleRuntimes: [python3.13]
      CompatibleArchitectures: [arm64, x86_64]

  # ---- Migrations. The functions above get new code only after these have run. ----------------

  Migrations:
    Type: Custom::Migrations
    Properties:
      ServiceToken: !GetAtt MigrateFunction.Arn
      ServiceTimeout: 900
      # CloudFormation runs the migrations again when any property below changes. `Release` covers
      # the schema and the catalog, because both are in the layer.
      Release: !Ref SharedLayer
      Database: !GetAtt Database.Outputs.Host
      Instance: !GetAtt Database.Outputs.InstanceId
      Snapshot: !Ref DatabaseSnapshot
      Owner: !GetAtt Database.Outputs.OwnerLogin
      Network: !Sub ${VpcId} ${SubnetIds} ${AvailabilityZones} ${DatabaseSecurityGroupId}
      Sizing: !Sub ${DatabaseInstanceClass} ${DatabaseMaxStorage} ${DatabaseConnections} ${Architecture}
      Settings: !Sub ${Size} ${PostgresVersion} ${DatabasePort} ${DatabaseName} ${DatabaseSchema} ${DatabaseLogins} ${DatabaseUserSuffix} ${SqlReader} ${Billing} ${Usage} ${Api}
      HasProxy: !If [HasProxy, "true", "false"]

  # The database is created without deletion protection, so that a failed first deploy can remove
  # it. This resource turns the protection on once all others exist, and again after each change.
  DatabaseProtection:
    Type: Custom::DatabaseProtection
    Condition: OwnDatabase
    DependsOn:
      - AccessLogs
      - Monitoring
      - ReadCallerPolicy
      - RegisterCallerPolicy
      - WebhookApiApiGatewayDefaultStage
      - WebhookFunctionStripePermission
      - AdminFunctionSweepPermission
      - AdminFunctionNightlyReconcilePermission
    Properties:
      ServiceToken: !GetAtt MigrateFunction.Arn
      ServiceTimeout: 300
      ProtectInstance: !GetAtt Database.Outputs.InstanceId
      Release: !Ref SharedLayer
      Settings: !Sub ${Size} ${PostgresVersion} ${DatabaseInstanceClass} ${DatabaseMaxStorage}
      After: # these act as DependsOn, which cannot name a conditional resource
        - !If [HasBilling, !Ref BillingCallerPolicy, ""]
        - !If [HasUsage, !Ref UsageCallerPolicy, ""]
        - !If [HasApi, !Ref CallersApi.Stage, ""]
        - !If [HasApi, !Ref ApiFunctionAnswerPermission, ""]
        - !If [HasApi, !Ref ApiFunctionOtherPermission, ""]

  # With per-function logins, only this function has the database owner's login. So no function that
  # takes traffic can change the schema or rewrite the audit log.
  MigrateFunction:
    Type: AWS::Serverless::Function
    Properties:
      FunctionName: !Sub ${AWS::StackName}-migrate
      CodeUri: functions/migrate
      Timeout: 840 # a new proxy takes minutes to reach its database
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.OwnerLogin
          WEBHOOK_LOGIN_ARN: !GetAtt Database.Outputs.WebhookLogin
          READ_LOGIN_ARN: !GetAtt Database.Outputs.ReadLogin
          REGISTER_LOGIN_ARN: !GetAtt Database.Outputs.RegisterLogin
          ADMIN_LOGIN_ARN: !GetAtt Database.Outputs.AdminLogin
          BILLING_LOGIN_ARN: !If [HasBilling, !GetAtt Database.Outputs.BillingLogin, ""]
          USAGE_LOGIN_ARN: !If [HasUsage, !GetAtt Database.Outputs.UsageLogin, ""]
          API_LOGIN_ARN: !If [HasApi, !GetAtt Database.Outputs.ApiLogin, ""]
          SQL_LOGIN_ARN: !If [HasSqlReader, !GetAtt Database.Outputs.SqlLogin, ""]
          OWNING_STACK: !If [OwnDatabase, "", !Sub "${AWS::AccountId}/${AWS::Region}/${AWS::StackName}"]
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource:
                - !GetAtt Database.Outputs.OwnerLogin
                - !GetAtt Database.Outputs.WebhookLogin
                - !GetAtt Database.Outputs.ReadLogin
                - !GetAtt Database.Outputs.RegisterLogin
                - !GetAtt Database.Outputs.AdminLogin
                - !If [HasBilling, !GetAtt Database.Outputs.BillingLogin, !Ref AWS::NoValue]
                - !If [HasUsage, !GetAtt Database.Outputs.UsageLogin, !Ref AWS::NoValue]
                - !If [HasApi, !GetAtt Database.Outputs.ApiLogin, !Ref AWS::NoValue]
                - !If [HasSqlReader, !GetAtt Database.Outputs.SqlLogin, !Ref AWS::NoValue]
            - Effect: Allow # to tell a rollback from an update
              Action: cloudformation:DescribeStacks
              Resource: !Ref AWS::StackId
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs
        - !If
          - OwnDatabase
          - Statement:
              - Effect: Allow
                Action: rds:ModifyDBInstance
                Resource: !Sub arn:${AWS::Partition}:rds:${AWS::Region}:${AWS::AccountId}:db:${Database.Outputs.InstanceId}
          - !Ref AWS::NoValue

  # ---- Stripe's secrets. The template gives them no value, so no update can overwrite one. ----

  StripeSigningSecret:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: The Stripe endpoint's signing secret (whsec_...); several are comma-separated.

  StripeApiKey:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: A restricted, read-only Stripe API key (rk_...).

  # ---- For the roles of other services ---------------------------------------------------------

  ReadCallerPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Read entitlements.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt ReadFunction.Arn

  RegisterCallerPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Register organizations and link their Stripe customers.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt RegisterFunction.Arn

  # ---- Optional: billing -----------------------------------------------------------------------

  BillingFunction:
    Type: AWS::Serverless::Function
    Condition: HasBilling
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-billing
      CodeUri: functions/billing
      Timeout: 28
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.BillingLogin
          DATABASE_SHARE: billing
          STRIPE_BILLING_KEY_ARN: !Ref StripeBillingKey
          STRIPE_LIVEMODE: !Ref StripeLivemode
          EVENT_BUS_NAME: !Ref EventBusName
          USAGE_ENABLED: !Ref Usage
          STRIPE_BILLING_KEY: ""
          STRIPE_API_BASE: ""
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.BillingLogin, !Ref StripeBillingKey]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs

  StripeBillingKey:
    Type: AWS::SecretsManager::Secret
    Condition: HasBilling
    Properties:
      Description: A restricted Stripe API key that may write customers and sessions, and change and cancel subscriptions (rk_...).

  BillingCallerPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: HasBilling
    Properties:
      # The policy also lets a caller change and cancel subscriptions, as its output says. Do not
      # update the Description: that would replace the policy, and leave the roles that have it
      # attached with the old one.
      Description: Open Stripe's Checkout and portal for any organization.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt BillingFunction.Arn

  # ---- Optional: usage -------------------------------------------------------------------------

  UsageFunction:
    Type: AWS::Serverless::Function
    Condition: HasUsage
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-usage
      CodeUri: functions/usage
      Timeout: 20
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.UsageLogin
          DATABASE_SHARE: usage
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.UsageLogin]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs

  UsageCallerPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: HasUsage
    Properties:
      Description: Claim and consume the limits of any organization.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt UsageFunction.Arn

  # ---- Optional: the HTTP API ------------------------------------------------------------------

  # The API has its own gateway, so that its callers cannot use up the webhook's rate limit.
  CallersApi:
    Type: AWS::Serverless::HttpApi
    Condition: HasApi
    Properties:
      DefaultRouteSettings:
        ThrottlingRateLimit: !If [GivenApiRate, !Ref ApiRateLimit, !If [Small, 20, 200]]
        ThrottlingBurstLimit: !If [GivenApiRate, !Ref ApiRateLimit, !If [Small, 20, 200]]
      AccessLogSettings:
        DestinationArn: !GetAtt GatewayLogs.Arn
        Format: !Sub >-
          {"service":"${AWS::StackName}","requestId":"$context.requestId","time":"$context.requestTime","sourceIp":"$context.identity.sourceIp","route":"$context.routeKey","status":"$context.status","latency":"$context.responseLatency","error":"$context.integrationErrorMessage"}

  ApiFunction:
    Type: AWS::Serverless::Function
    Condition: HasApi
    DependsOn: Migrations
    Properties:
      FunctionName: !Sub ${AWS::StackName}-api
      CodeUri: functions/api
      Timeout: 29 # API Gateway gives up at 30
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.ApiLogin
          DATABASE_SHARE: api
          EVENT_BUS_NAME: !Ref EventBusName
          USAGE_ENABLED: !Ref Usage
          BILLING_FUNCTION: !If [HasBilling, !Ref BillingFunction, ""]
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.ApiLogin]
            - {Effect: Deny, Action: "logs:CreateLogGroup", Resource: "*"} # see FunctionLogs
        - !If
          - HasBilling
          - Statement:
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !GetAtt BillingFunction.Arn
          - !Ref AWS::NoValue
      Events:
        Answer: # a route of its own, so that the function gets the id already decoded
          Type: HttpApi
          Properties:
            ApiId: !Ref CallersApi
            Method: GET
            Path: /v1/organizations/{organization_id+}
            PayloadFormatVersion: "2.0"
        Other:
          Type: HttpApi
          Properties:
            ApiId: !Ref CallersApi
            Method: ANY
            Path: /v1/{proxy+}
            PayloadFormatVersion: "2.0"

  # ---- The network, the database, alarms and logs ----------------------------------------------

  Network:
    Type: AWS::Serverless::Application
    Condition: NewVpc
    Properties:
      Location: infra/network.yaml
      Parameters:
        Service: !Ref AWS::StackName
        Size: !Ref Size
        AvailabilityZones: !Ref AvailabilityZones

  Database:
    Type: AWS::Serverless::Application
    Properties:
      Location: infra/database.yaml
      Parameters:
        Service: !Ref AWS::StackName
        Size: !Ref Size
        PostgresVersion: !Ref PostgresVersion
        InstanceClass: !Ref DatabaseInstanceClass
        MaxStorage: !Ref DatabaseMaxStorage
        VpcId: !If [NewVpc, !GetAtt Network.Outputs.VpcId, !Ref VpcId]
        SubnetIds: !If [NewVpc, !GetAtt Network.Outputs.SubnetIds, !Ref SubnetIds]
        Snapshot: !Ref DatabaseSnapshot
        Billing: !Ref Billing
        Usage: !Ref Usage
        Api: !Ref Api
        SqlReader: !Ref SqlReader
        ExistingHost: !Ref DatabaseHost
        ExistingPort: !Ref DatabasePort
        ExistingOwnerSecret: !Ref DatabaseOwnerSecretArn
        ExistingSecurityGroup: !Ref DatabaseSecurityGroupId
        Logins: !Ref DatabaseLogins
        # Postgres roles belong to the whole server, which several stacks may share. So on an
        # existing server, the role names include a part of the stack's id.
        UserPrefix: !If
          - OwnDatabase
          - entitlements
          - !Sub
            - ${DatabaseSchema}_${Id}
            - Id: !Select [0, !Split ["-", !Select [2, !Split ["/", !Ref AWS::StackId]]]]
        UserSuffix: !Ref DatabaseUserSuffix

  Monitoring:
    Type: AWS::Serverless::Application
    DependsOn: AdminFunction # the sweep must exist first, or its alarm would fire
    Properties:
      Location: infra/monitoring.yaml
      Parameters:
        Service: !Ref AWS::StackName
        ApiId: !Ref WebhookApi
        DatabaseId: !GetAtt Database.Outputs.InstanceId
        HasProxy: !If [HasProxy, "true", "false"]
        AlarmEmail: !Ref AlarmEmail
        Billing: !Ref Billing
        Usage: !Ref Usage
        CallersApiId: !If [HasApi, !Ref CallersApi, none]
        GatewayLogs: !Ref GatewayLogs

  # Every function is denied logs:CreateLogGroup, which SAM's roles allow. Otherwise a late log line
  # brings this group back after a failed first deploy, and the next deploy fails on its name.
  FunctionLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}
      RetentionInDays: 90

  # Keep the prefix /aws/vendedlogs/. A group with any other name needs its own entry in the
  # account's policy for log delivery, which is limited to 5,120 characters.
  GatewayLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/vendedlogs/${AWS::StackName}/access
      RetentionInDays: 30

  # The gateways wrote here before 0.2.0. Removing or renaming it would delete those logs.
  AccessLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 30

Outputs:
  Version:
    Description: The version of stripe-entitlements that is deployed.
    Value: 0.3.0
  WebhookUrl:
    Description: Paste this into Stripe as the endpoint's URL.
    Value: !Sub https://${WebhookApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}/webhooks/stripe
  StripeSigningSecretArn:
    Description: Store the endpoint's signing secret here.
    Value: !Ref StripeSigningSecret
  StripeApiKeyArn:
    Description: Store the restricted API key here.
    Value: !Ref StripeApiKey
  ReadCallerPolicyArn:
    Description: Attach to the role of each service that gates a feature.
    Value: !Ref ReadCallerPolicy
  RegisterCallerPolicyArn:
    Description: Attach to the role of the application that creates organizations.
    Value: !Ref RegisterCallerPolicy
  BillingCallerPolicyArn:
    Condition: HasBilling
    Description: Attach to the role of the application that shows the Upgrade button. It can then open Checkout and the portal, and change and cancel the subscription of any organization.
    Value: !Ref BillingCallerPolicy
  StripeBillingKeyArn:
    Condition: HasBilling
    Description: Store the billing key here.
    Value: !Ref StripeBillingKey
  UsageCallerPolicyArn:
    Condition: HasUsage
    Description: Attach to the role of each service that enforces a limit.
    Value: !Ref UsageCallerPolicy
  ApiUrl:
    Condition: HasApi
    Description: The address of the HTTP API.
    Value: !Sub https://${CallersApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}
  AlarmTopicArn:
    Description: Every alarm is sent here.
    Value: !GetAtt Monitoring.Outputs.TopicArn
  DatabaseInstanceId:
    Condition: OwnDatabase
    Value: !GetAtt Database.Outputs.InstanceId
  SqlReaderSecretArn:
    Condition: HasSqlReader
    Description: The username and password of the read-only SQL login.
    Value: !GetAtt Database.Outputs.SqlLogin
  SqlReaderUrl:
    Condition: HasSqlReader
    Description: Where that login connects. Its search path leads to the public tables.
    Value: !If
      - OwnDatabase
      - !Sub postgresql://${Database.Outputs.Host}:5432/entitlements?sslmode=verify-full
      - !Sub postgresql://${DatabaseHost}:${DatabasePort}/${DatabaseName}?sslmode=verify-full
  DatabaseClientSecurityGroupId:
    Condition: InVpc
    Description: Whatever has this group, in these subnets, can reach the database.
    Value: !GetAtt Database.Outputs.ClientSecurityGroup
  DatabaseClientSubnetIds:
    Condition: InVpc
    Value: !GetAtt Database.Outputs.SubnetIds
