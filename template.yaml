AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Turns Stripe's webhooks into one entitlement row per organization.

Parameters:
  Size:
    Type: String
    AllowedValues: [dev, prod]
    Default: dev
    Description: dev runs in one zone, on the smallest database. prod runs in two.
  StripeLivemode:
    Type: String
    AllowedValues: ["false", "true"]
    Default: "false"
    Description: true for a live Stripe account, false for a sandbox.
  UnknownCustomers:
    Type: String
    AllowedValues: [fail, ignore]
    Default: fail
    Description: ignore if other products sell through the same Stripe account.
  AlarmEmail:
    Type: String
    Default: ""
    Description: Optional. An address to subscribe to the alarms.
  EventBusName:
    Type: String
    Default: ""
    Description: Optional. An existing EventBridge bus for entitlement.changed events.
  VpcId:
    Type: String
    Default: ""
    Description: Optional. Your own VPC; leave it empty to get a new one.
  SubnetIds:
    Type: String
    Default: ""
    Description: With VpcId, its private subnets, comma-separated. Two zones or more, with NAT.
  Architecture:
    Type: String
    AllowedValues: [arm64, x86_64]
    Default: arm64
  PostgresVersion:
    Type: String
    AllowedPattern: 16\.\d+
    Default: "16.15"
    Description: A minor version that RDS still offers in your region.

Rules:
  OwnVpcNeedsSubnets:
    RuleCondition: !Not [!Equals [!Ref VpcId, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SubnetIds, ""]]
        AssertDescription: VpcId needs SubnetIds.

Conditions:
  NewVpc: !Equals [!Ref VpcId, ""]
  Publishes: !Not [!Equals [!Ref EventBusName, ""]]

Globals:
  Function:
    Runtime: python3.13
    Handler: app.lambda_handler
    Architectures: [!Ref Architecture]
    MemorySize: 512 # for the CPU that comes with it; each function uses under 128 MB
    Layers: [!Ref SharedLayer]
    LoggingConfig:
      LogGroup: !Ref FunctionLogs
    VpcConfig:
      SecurityGroupIds: [!GetAtt Database.Outputs.ClientSecurityGroup]
      SubnetIds: !Split [",", !GetAtt Database.Outputs.SubnetIds]
    Environment:
      # The empty variables, here and below, are for `sam local invoke --env-vars`, which can only
      # override what is declared. Deployed functions read Secrets Manager.
      Variables:
        POWERTOOLS_SERVICE_NAME: !Ref AWS::StackName
        DATABASE_HOST: !GetAtt Database.Outputs.ProxyEndpoint
        DATABASE_PORT: "5432"
        DATABASE_NAME: entitlements
        DATABASE_CA_FILE: "" # the public roots, which cover RDS Proxy
        DATABASE_URL: ""

Resources:
  # ---- The one public route ------------------------------------------------------------------

  WebhookApi:
    Type: AWS::Serverless::HttpApi
    Properties:
      DefaultRouteSettings: # Stripe retries a 429
        ThrottlingRateLimit: 100
        ThrottlingBurstLimit: 200
      AccessLogSettings:
        DestinationArn: !GetAtt AccessLogs.Arn
        Format: >-
          {"requestId":"$context.requestId","time":"$context.requestTime","route":"$context.routeKey","status":"$context.status","latency":"$context.responseLatency","error":"$context.integrationErrorMessage"}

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
      Timeout: 20
      Environment:
        Variables:
          DATABASE_SECRET_ARN: !GetAtt Database.Outputs.ReadLogin
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.ReadLogin]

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
          EVENT_BUS_NAME: !Ref EventBusName
      Policies:
        - Statement:
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: [!GetAtt Database.Outputs.RegisterLogin]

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
          STRIPE_API_KEY_ARN: !Ref StripeApiKey
          STRIPE_LIVEMODE: !Ref StripeLivemode
          UNKNOWN_CUSTOMERS: !Ref UnknownCustomers
          EVENT_BUS_NAME: !Ref EventBusName
          MIGRATE_FUNCTION: !Ref MigrateFunction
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
              Resource: [!GetAtt MigrateFunction.Arn]
        - !If
          - Publishes
          - EventBridgePutEventsPolicy:
              EventBusName: !Ref EventBusName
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
      CompatibleRuntimes: [python3.13]
      CompatibleArchitectures: [arm64, x86_64]

  # ---- Migrations. The functions above get new code only after these have run. ----------------

  Migrations:
    Type: Custom::Migrations
    Properties:
      ServiceToken: !GetAtt MigrateFunction.Arn
      ServiceTimeout: 900
      # A change of either runs it again. The layer holds the schema and the catalog.
      Release: !Ref SharedLayer
      Database: !GetAtt Database.Outputs.ProxyEndpoint

  # The only holder of the owner's login, so that no function which takes traffic can touch the
  # schema or the audit log.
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

  # ---- What it all stands on ---------------------------------------------------------------------

  Network:
    Type: AWS::Serverless::Application
    Condition: NewVpc
    Properties:
      Location: infra/network.yaml
      Parameters:
        Size: !Ref Size

  Database:
    Type: AWS::Serverless::Application
    Properties:
      Location: infra/database.yaml
      Parameters:
        Service: !Ref AWS::StackName
        Size: !Ref Size
        PostgresVersion: !Ref PostgresVersion
        VpcId: !If [NewVpc, !GetAtt Network.Outputs.VpcId, !Ref VpcId]
        SubnetIds: !If [NewVpc, !GetAtt Network.Outputs.SubnetIds, !Ref SubnetIds]

  Monitoring:
    Type: AWS::Serverless::Application
    DependsOn: AdminFunction # one alarm fires when the sweep is silent
    Properties:
      Location: infra/monitoring.yaml
      Parameters:
        Service: !Ref AWS::StackName
        ApiId: !Ref WebhookApi
        DatabaseId: !GetAtt Database.Outputs.InstanceId
        AlarmEmail: !Ref AlarmEmail

  FunctionLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}
      RetentionInDays: 90

  AccessLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 30

Outputs:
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
  AlarmTopicArn:
    Description: Every alarm is sent here.
    Value: !GetAtt Monitoring.Outputs.TopicArn
  DatabaseInstanceId:
    Value: !GetAtt Database.Outputs.InstanceId
